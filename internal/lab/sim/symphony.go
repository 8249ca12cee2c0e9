package sim

import (
	"math"
	"math/rand/v2"
)

// Symphony gives each node ln N long links.
func Symphony(ids IDs, random *rand.Rand) *Overlay {
	return SymphonyWith(ids, math.Log(float64(len(ids))), random)
}

// SymphonyWith gives the nodes so many long links on average, with lengths from the harmonic distribution.
func SymphonyWith(ids IDs, longLinks float64, random *rand.Rand) *Overlay {
	const tries = 100 // a small ring may have nobody left to link to
	o := newRing(ids)
	for n, id := range ids {
		for try, missing := 0, int(longLinks+random.Float64()); missing > 0 && try < tries; try++ {
			share := math.Pow(float64(len(ids)), random.Float64()-1)
			if o.Link(Node(n), ids.successor(id+uint64(math.Ldexp(share, 63))<<1)) {
				missing--
			}
		}
	}
	return o
}
