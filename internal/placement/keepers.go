package placement

import "slices"

// Keepers returns up to n nodes that should keep a piece of a file, the first choice first.
//
// The holders' weights lie end to end on a circle, and each piece is one golden angle further round
// than the last. So even a short file is shared in proportion to the weights, and not only on average.
// Holders of equal weight simply take turns, which is more even still.
func (r *Roster) Keepers(seed uint64, index, n int) []*Member {
	const goldenAngle = 0x9e3779b97f4a7c15
	turn := float64((seed+uint64(index)*goldenAngle)>>11) / (1 << 53)
	first, _ := slices.BinarySearch(r.sums, turn*r.sums[len(r.sums)-1])
	if r.equal {
		first = int(seed%uint64(len(r.Holders))) + index
	}
	keepers := make([]*Member, min(n, len(r.Holders)))
	for i := range keepers {
		keepers[i] = r.Holders[(first+i)%len(r.Holders)]
	}
	return keepers
}
