package squareroot

import "math"

var siblingMemory = algorithm{"Sibling-number memory", func(int) rule { return fromSiblings }}

// fromSiblings estimates the query rate from the copies found. One of d siblings
// stands for 1/d of a query, and the share of nodes with a copy is 1/size.
// Siblings expire together, so the paper's survival rate λ is always 1.
func fromSiblings(s search) float64 {
	queriesPerCopy := 0.0
	for _, r := range s.found {
		queriesPerCopy += 1 / float64(r.siblings*len(s.found))
	}
	return math.Sqrt(s.size() / queriesPerCopy)
}
