package replicate

import (
	"math"
	"math/rand/v2"
	"testing"

	"github.com/pcache/pcache/internal/popularity"
)

func TestPlan(t *testing.T) {
	for name, test := range map[string]struct {
		object Object
		want   int
	}{
		"in proportion to the rate":     {Object{Rate: 20, Demand: 99, Cost: 1}, 20},
		"divided by the cost":           {Object{Rate: 20, Demand: 99, Cost: 4}, 5},
		"no more than the other nodes":  {Object{Rate: 90, Demand: 99, Cost: 1}, 49},
		"no more than the demand":       {Object{Rate: 20, Demand: 7, Cost: 1, Replicas: 8}, 7},
		"none for one request":          {Object{Rate: 20, Demand: 1, Cost: 1}, 0},
		"a little more changes nothing": {Object{Rate: 22, Demand: 99, Cost: 1, Replicas: 20}, 20},
		"a little less changes nothing": {Object{Rate: 18, Demand: 99, Cost: 1, Replicas: 20}, 20},
		"much more does":                {Object{Rate: 26, Demand: 99, Cost: 1, Replicas: 20}, 26},
		"and much less":                 {Object{Rate: 14, Demand: 99, Cost: 1, Replicas: 20}, 14},
	} {
		if got := test.object.Plan(1, 50); got != test.want {
			t.Errorf("%s: got %d, want %d", name, got, test.want)
		}
	}
	if still, changing := Cost(4096, 0), Cost(4096, 1.0/leaseIntervals); still != 8192 || changing != 2*still {
		t.Errorf("an object costs %v, and %v if it changes once in a lease", still, changing)
	}
}

func count(objects []Object, nodes int) *popularity.Totals {
	totals := &popularity.Totals{Nodes: float64(nodes)}
	for _, o := range objects {
		o.Count(totals, nodes)
	}
	return totals
}

func TestBudgetIsSpentAndThenNothingMoves(t *testing.T) {
	random := rand.New(rand.NewPCG(1, 2))
	for range 20 {
		nodes, alpha, budget := 20+random.IntN(200), 0.6+random.Float64(), 5+40*random.Float64()
		objects := make([]Object, 1000)
		for i := range objects {
			objects[i] = Object{Rate: 1e4 / math.Pow(float64(i+1), alpha), Demand: 1 << 20, Cost: Cost(random.Int64N(1<<16), 0)}
		}
		var spent float64
		var moved int
		for range 12 {
			totals := count(objects, nodes)
			multiplier := Multiplier(totals, budget)
			spent, moved = 0, 0
			for i := range objects {
				o := &objects[i]
				planned := o.Plan(multiplier, nodes)
				moved, o.Replicas = moved+max(planned-o.Replicas, 0), planned
				spent += float64(planned) * o.Cost / totals.MeanCost() / float64(nodes)
			}
		}
		if math.Abs(spent/budget-1) > 0.08 || moved > 0 {
			t.Errorf("%d nodes, α %.2f: spent %.1f of %.1f, and still moves %d", nodes, alpha, spent, budget, moved)
		}
	}
}

// The model's hops are the share of requests that come to a node with no copy, heard of three intervals late.
func TestSteerHoldsTheTargetOrSaysThatItCannot(t *testing.T) {
	const nodes, lag = 40, 3
	for target, reachable := range map[float64]bool{0.3: true, 0.7: true, 0.01: false} {
		objects := make([]Object, 1000)
		for i := range objects {
			rate := 100 / math.Pow(float64(i+1), 1.1)
			objects[i] = Object{Rate: rate, Demand: int(rate * popularity.Window), Cost: 1e4}
		}
		var history []*popularity.Totals
		var budget, hops float64
		var outOfReach bool
		for range 50 {
			totals := count(objects, nodes)
			totals.Budget, totals.Lookups = budget*nodes, totals.Rate
			for _, o := range objects {
				totals.Hops += o.Rate * (1 - float64(o.Replicas+1)/nodes)
			}
			history, hops = append(history, totals), totals.MeanHops()
			heard := history[max(len(history)-1-lag, 0)]
			budget, outOfReach = Steer(heard, target)
			for i := range objects {
				objects[i].Replicas = objects[i].Plan(Multiplier(heard, budget), nodes)
			}
		}
		if outOfReach == reachable || reachable && math.Abs(hops/target-1) > 0.1 {
			t.Errorf("target %v: %.3f hops, out of reach: %t", target, hops, outOfReach)
		}
	}
}
