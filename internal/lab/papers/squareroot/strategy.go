package squareroot

import (
	"cmp"
	"math"
	"slices"
)

// strategy gives an item storage in proportion to a power of its query rate.
type strategy struct {
	name     string
	exponent float64
}

var (
	uniform      = strategy{"Uniform", 0}
	proportional = strategy{"Proportional", 1}
	squareRoot   = strategy{"Square-root", 0.5}

	strategies = []strategy{uniform, proportional, squareRoot}
)

// allocation is each item's share of all storage.
type allocation []float64

// allocate keeps every share within bounds, which must admit equal shares.
// Where a bound binds, the result is the paper's Square-root* or Proportional*:
// the items inside the bounds keep their ratios.
func (s strategy) allocate(q rates, lower, upper float64) allocation {
	weights := make([]float64, len(q))
	for i, rate := range q {
		weights[i] = math.Pow(rate, s.exponent)
	}
	// The shares' sum grows with the scale, so bisection finds where it is 1.
	p := make(allocation, len(q))
	low, high := 0.0, upper/slices.Min(weights)
	for range 100 {
		scale := (low + high) / 2
		for i, weight := range weights {
			p[i] = min(max(scale*weight, lower), upper)
		}
		if sum(p) < 1 {
			low = scale
		} else {
			high = scale
		}
	}
	return p
}

// copies rounds shares to whole copies that fill the slots, by largest remainder.
func (p allocation) copies(slots int) []int {
	copies, items := make([]int, len(p)), make([]int, len(p))
	spare := slots
	for i, share := range p {
		// A share of exactly one copy must not round down to none.
		copies[i], items[i] = int(share*float64(slots)+1e-6), i
		spare -= copies[i]
	}
	remainder := func(i int) float64 { return p[i]*float64(slots) - float64(copies[i]) }
	slices.SortStableFunc(items, func(a, b int) int { return cmp.Compare(remainder(b), remainder(a)) })
	for _, i := range items[:spare] {
		copies[i]++
	}
	return copies
}

// formula is the paper's Equation 1: the expected search size if a node stores one copy.
func (p allocation) formula(q rates) (size float64) {
	for i, rate := range q {
		size += rate / p[i]
	}
	return size
}

// optimum is the same for unbounded Square-root, in the paper's closed form.
func optimum(q rates) float64 {
	roots := 0.0
	for _, rate := range q {
		roots += math.Sqrt(rate)
	}
	return roots * roots
}
