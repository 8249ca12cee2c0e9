package sim

import (
	"math/rand/v2"
	"slices"
)

// Path is CFS's placement: along the lookups of random nodes, from the home backwards.
func Path(o *Overlay, key uint64, l int, random *rand.Rand) []Node {
	h := newHolders(o, key, l)
	var path []Node
	for !h.full() {
		source := Node(random.IntN(o.Size()))
		if h.taken[source] {
			continue // it looks nothing up
		}
		path = o.Route(path[:0], source, key)
		for _, n := range slices.Backward(path) {
			h.add(n)
		}
	}
	return h.nodes
}
