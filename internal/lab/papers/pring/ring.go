package pring

import (
	"math"

	"github.com/pcache/pcache/internal/lab/sim"
)

// requestsPerNode makes even the least popular node likely to be asked.
const requestsPerNode = 50

// lookups builds a PRing with N·ln N links, of which the share gamma are
// acceleration links, and routes requests for nodes of Zipf popularity.
func lookups(nodes int, alpha, gamma float64, seed uint64) *sim.Lookups {
	random := sim.NewRandom(seed, 1)
	perNode := math.Log(float64(nodes))
	// As in the paper, one long link stays even if all are to be acceleration links.
	o := sim.SymphonyWith(sim.RandomIDs(nodes, random), max((1-gamma)*perNode, 1), random)
	w := workload(o, alpha, seed)
	for object, count := range w.Demand().Allocate(int(gamma*perNode*float64(nodes)), nodes) {
		key := w.Keys[object]
		// A node that has the link already passes it on, as the nearest one always does.
		for _, n := range o.Nearest(key, min(2*count+1, nodes-1)) {
			if count > 0 && o.Link(n, o.Home(key)) {
				count--
			}
		}
	}
	return sim.NewLookups(o, w, random)
}

// workload gives each node one object, which stands for all that it holds.
func workload(o *sim.Overlay, alpha float64, seed uint64) sim.Workload {
	w := sim.Workload{Trace: sim.Zipf(alpha, o.Size(), requestsPerNode*o.Size(), seed)}
	for _, n := range sim.NewRandom(seed, 2).Perm(o.Size())[:len(w.Objects)] {
		w.Keys = append(w.Keys, o.IDs[n])
	}
	return w
}
