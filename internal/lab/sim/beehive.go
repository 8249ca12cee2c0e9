package sim

import "math/rand/v2"

// Beehive fills its levels from the longest prefix of the key to the shortest, and the last one at random.
func Beehive(o *Overlay, key uint64, l int, random *rand.Rand) []Node {
	h := newHolders(o, key, l)
	for bits := 64; !h.full(); bits -= digitBits {
		from, to := o.IDs.sharing(key, bits)
		if to-from <= l {
			for n := from; n < to; n++ {
				h.add(Node(n))
			}
			continue
		}
		for !h.full() {
			h.add(Node(from + random.IntN(to-from)))
		}
	}
	return h.nodes
}
