package sim

import (
	"math/rand/v2"
	"slices"
	"strings"

	"github.com/pcache/pcache/internal/lab/report"
	"github.com/pcache/pcache/internal/lab/study"
	"github.com/pcache/pcache/internal/lab/trace"
	"github.com/pcache/pcache/internal/node"
)

// This file has the comparisons that more than one paper makes.

// Strategy is a placement under the name that a paper gives it.
type Strategy struct {
	Name  string
	Place Placement
}

// Prepare returns a seed's overlay and workload, and a generator for the rest of its run.
func Prepare(build Builder, nodes int, t *trace.Trace, seed uint64) (*Overlay, Workload, *rand.Rand) {
	return build.Build(nodes, NewRandom(seed, 1)), NewWorkload(t, NewRandom(seed, 2)), NewRandom(seed, 3)
}

// Runs is one set of lookups for each seed.
type Runs struct {
	study.Settings
	lookups []*Lookups
}

// NewRuns routes a trace over an overlay of its own for each seed.
func NewRuns(s study.Settings, build Builder, nodes int, t *trace.Trace) Runs {
	return Runs{s, study.Each(s, func(seed uint64) *Lookups { return NewLookups(Prepare(build, nodes, t, seed)) })}
}

// Each returns a measurement's result for each seed.
func (r Runs) Each(measure func(*Lookups) Result) []Result {
	return study.Each(r.Settings, func(seed uint64) Result { return measure(r.lookups[seed-r.Seed]) })
}

// Hops summarises the mean hops of results.
func Hops(results []Result) report.Value {
	return study.Spread(results, func(r Result) float64 { return r.MeanHops })
}

// Overloading summarises their busiest node's load over the mean.
func Overloading(results []Result) report.Value {
	return study.Spread(results, func(r Result) float64 { return r.MaxOverMean })
}

// MaxPerf compares the strategies' hops and load at each budget.
func (r Runs) MaxPerf(overlay string, strategies []Strategy, budgets []int) (hops, load report.Figure) {
	const replicas = "Replicas, thousands"
	hops = report.Figure{Name: "max-perf-" + strings.ToLower(overlay), Title: "MAX_PERF on " + overlay, XLabel: replicas, YLabel: "Mean hops"}
	load = report.Figure{Name: "load-" + strings.ToLower(overlay), Title: "Load on " + overlay, XLabel: replicas, YLabel: "Busiest node ÷ mean", LogY: true}
	r.Begin(hops.Title)
	for _, s := range strategies {
		for _, budget := range budgets {
			results := r.Each(func(l *Lookups) Result { return l.MaxPerf(s.Place, budget) })
			hops.Add(s.Name, float64(budget)/1000, Hops(results))
			load.Add(s.Name, float64(budget)/1000, Overloading(results))
		}
	}
	return hops, load
}

// MinCost compares the replicas that the strategies need for each target. One that is out of reach has no point.
func (r Runs) MinCost(overlay string, strategies []Strategy, targets []float64) report.Figure {
	f := report.Figure{Name: "min-cost-" + strings.ToLower(overlay), Title: "MIN_COST on " + overlay, XLabel: "Target, hops", YLabel: "Replicas, thousands", LogY: true}
	r.Begin(f.Title)
	for _, s := range strategies {
		for _, target := range targets {
			results := r.Each(func(l *Lookups) Result {
				result, _ := l.MinCost(s.Place, target) // its hops show a failure
				return result
			})
			if !slices.ContainsFunc(results, func(r Result) bool { return r.MeanHops > target }) {
				f.Add(s.Name, target, study.Spread(results, func(r Result) float64 { return float64(r.Replicas) / 1000 }))
			}
		}
	}
	return f
}

// Zipf is trace.Zipf for arguments that are known to be sound.
func Zipf(alpha float64, objects, requests int, seed uint64) *trace.Trace {
	t, err := trace.Zipf(alpha, objects, requests, seed)
	if err != nil {
		panic(err)
	}
	return t
}

// Online replays a trace through a cluster that learns as it goes, for each seed.
func Online(s study.Settings, build Builder, nodes int, t *trace.Trace, settings Settings) []Tally {
	return study.Each(s, func(seed uint64) Tally {
		o, w, random := Prepare(build, nodes, t, seed)
		return NewCluster(o, w, settings, random).Halves()
	})
}

// Results returns the hops and load of tallies.
func Results(tallies []Tally) (results []Result) {
	for _, t := range tallies {
		results = append(results, t.Result)
	}
	return results
}

// Daemon returns the settings of pcached with no flags, at so many requests in an interval. Until Weights is set, keys are placed as in the paper.
func Daemon(interval int) Settings {
	cfg := node.Defaults()
	return Settings{Placement: Acceleration, ReplicasPerNode: cfg.ReplicasPerNode, Interval: interval, Relief: ArrivalTimes, KeepLocal: cfg.KeepLocal, Links: cfg.Links}
}
