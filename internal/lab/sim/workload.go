package sim

import (
	"math"
	"math/rand/v2"

	"github.com/pcache/pcache/internal/lab/trace"
	"github.com/pcache/pcache/internal/replicate"
)

// Workload is a trace whose objects have places in the key space.
type Workload struct {
	*trace.Trace
	Keys []uint64
}

// NewWorkload draws the keys, so that each seed puts the hot objects elsewhere.
func NewWorkload(t *trace.Trace, random *rand.Rand) Workload {
	keys := make([]uint64, len(t.Objects))
	for i := range keys {
		keys[i] = random.Uint64()
	}
	return Workload{t, keys}
}

// Demand is the objects' popularity, known beforehand, as the daemon's planner takes it.
type Demand []replicate.Object

// Demand gives every object the same cost. As in the papers, one may have more replicas than requests.
func (w Workload) Demand() Demand {
	demand := make(Demand, len(w.Objects))
	for i, count := range w.Counts() {
		demand[i] = replicate.Object{Rate: float64(count), Demand: math.MaxInt32, Cost: 1}
	}
	return demand
}

// Allocate returns each object's share of so many replicas. All are placed, unless every node has everything.
func (d Demand) Allocate(replicas, nodes int) []int {
	return d.Spend(float64(replicas), nodes, func(int) float64 { return 1 })
}

// Spend returns each object's replicas at the multiplier that uses up a budget.
func (d Demand) Spend(budget float64, nodes int, price func(object int) float64) []int {
	counts := make([]int, len(d))
	plan := func(multiplier float64) (spent float64) {
		for i, o := range d {
			counts[i] = o.Plan(multiplier, nodes)
			spent += float64(counts[i]) * price(i)
		}
		return spent
	}
	low, high := -80.0, 80.0 // powers of two
	for range 30 {
		if middle := (low + high) / 2; plan(math.Exp2(middle)) <= budget {
			low = middle
		} else {
			high = middle
		}
	}
	// Objects of equal popularity all round up at the same multiplier, so the first of them get what is left.
	left := budget - plan(math.Exp2(low))
	for i, o := range d {
		for counts[i] < o.Plan(math.Exp2(high), nodes) && price(i) <= left {
			counts[i], left = counts[i]+1, left-price(i)
		}
	}
	return counts
}
