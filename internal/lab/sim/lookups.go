package sim

import (
	"fmt"
	"math/rand/v2"
	"slices"
)

// Lookups is every request of a workload, routed from a random node to its
// home. A replica ends a lookup early but never turns it, so one routing serves
// for any number of placements.
type Lookups struct {
	Overlay  *Overlay
	Workload Workload
	// Machines, if set, gives each node's machine. Its nodes share their copies and their load, and a hop among them is free.
	Machines []Node

	seed uint64
	// paths holds each object's lookups end to end. Each ends with the home.
	paths [][]Node
}

// NewLookups routes the workload.
func NewLookups(o *Overlay, w Workload, random *rand.Rand) *Lookups {
	l := &Lookups{Overlay: o, Workload: w, seed: random.Uint64(), paths: make([][]Node, len(w.Keys))}
	for _, object := range w.Requests {
		l.paths[object] = o.Route(l.paths[object], Node(random.IntN(o.Size())), w.Keys[object])
	}
	return l
}

// Result is what a run measured.
type Result struct {
	MeanHops float64 `json:"mean_hops"`
	Replicas int     `json:"replicas"`
	// MaxOverMean is the busiest node's load over the mean.
	MaxOverMean float64 `json:"max_over_mean"`
	// Load is the requests that each node answered as home or replica.
	Load []int `json:"-"`
}

func maxOverMean(load []int) float64 {
	total := 0
	for _, answered := range load {
		total += answered
	}
	return float64(slices.Max(load)) * float64(len(load)) / float64(max(total, 1))
}

// Measure places each object's replicas, and ends each lookup at the first holder.
func (l *Lookups) Measure(place Placement, counts []int) Result {
	machines := l.Machines
	if machines == nil {
		machines = span(0, l.Overlay.Size())
	}
	r := Result{Load: make([]int, slices.Max(machines)+1)}
	holds := make([]int, len(r.Load)) // the last object that each machine got, from 1
	random, hops := NewRandom(l.seed, 0), 0
	for object, paths := range l.paths {
		if len(paths) == 0 {
			continue
		}
		home := paths[len(paths)-1]
		holds[machines[home]] = object + 1
		if counts[object] > 0 {
			for _, n := range place(l.Overlay, l.Workload.Keys[object], counts[object], random) {
				if holds[machines[n]] != object+1 {
					holds[machines[n]] = object + 1
					r.Replicas++
				}
			}
		}
		for len(paths) > 0 {
			at := 0
			for ; holds[machines[paths[at]]] != object+1; at++ {
				if machines[paths[at]] != machines[paths[at+1]] {
					hops++
				}
			}
			r.Load[machines[paths[at]]]++
			paths = paths[slices.Index(paths, home)+1:]
		}
	}
	r.MeanHops, r.MaxOverMean = float64(hops)/float64(len(l.Workload.Requests)), maxOverMean(r.Load)
	return r
}

// MaxPerf measures so many replicas, in proportion to popularity.
func (l *Lookups) MaxPerf(place Placement, replicas int) Result {
	return l.Measure(place, l.Workload.Demand().Allocate(replicas, l.Overlay.Size()))
}

// MaxReplicas bounds a run, whose time follows its replicas.
const MaxReplicas = 100_000_000

// MinCost finds, to within 2%, the fewest replicas with which the measured hops are at most the target.
func (l *Lookups) MinCost(place Placement, targetHops float64) (Result, error) {
	const growth, precision = 4, 1.02
	tooFew, enough := 0, l.MaxPerf(place, 0)
	for replicas := l.Overlay.Size(); enough.MeanHops > targetHops; replicas = min(replicas*growth, MaxReplicas) {
		if tooFew, enough = enough.Replicas, l.MaxPerf(place, replicas); enough.Replicas == tooFew {
			return enough, fmt.Errorf("%g hops are out of reach: %d replicas give %.3f", targetHops, tooFew, enough.MeanHops)
		}
	}
	for float64(enough.Replicas) > precision*float64(tooFew)+1 {
		middle := (tooFew + enough.Replicas) / 2
		if r := l.MaxPerf(place, middle); r.MeanHops <= targetHops {
			enough = r
		} else {
			tooFew = middle
		}
	}
	return enough, nil
}
