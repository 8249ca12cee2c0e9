package sim

import "math/rand/v2"

// Chord gives each node a finger at every power of two.
func Chord(ids IDs, _ *rand.Rand) *Overlay {
	o := newRing(ids)
	for n, id := range ids {
		// Shorter fingers all end at the successor.
		for reach := uint64(1) << 63; reach > ids[ids.step(Node(n), 1)]-id; reach /= 2 {
			o.Link(Node(n), ids.successor(id+reach))
		}
	}
	return o
}
