package sim

import "math/rand/v2"

// Random is PAST's placement, as the papers read it: on any nodes.
func Random(o *Overlay, key uint64, l int, random *rand.Rand) []Node {
	h := newHolders(o, key, l)
	for !h.full() {
		h.add(Node(random.IntN(o.Size())))
	}
	return h.nodes
}
