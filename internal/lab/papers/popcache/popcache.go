// Package popcache reruns §6 of Rao, Chen, Fu and Bu, "Optimal Proactive
// Caching in Peer-to-Peer Network", on Chord.
package popcache

import (
	"fmt"

	"github.com/pcache/pcache/internal/lab/report"
	"github.com/pcache/pcache/internal/lab/sim"
	"github.com/pcache/pcache/internal/lab/study"
)

// Paper runs every experiment.
func Paper(s study.Settings) report.Report {
	nodes := study.Pick(s, 4000, 400)
	strategies := []sim.Strategy{
		{Name: "PoPCache", Place: sim.Tree}, {Name: "CFS", Place: sim.Path}, {Name: "Random", Place: sim.Random},
		{Name: "Beehive", Place: sim.Beehive}, {Name: "Acceleration nodes", Place: sim.Acceleration},
	}
	targets := study.Pick(s, []float64{2, 3, 4}, []float64{2})
	runs := sim.NewRuns(s, sim.Chord, nodes, s.Trace)
	hops, _ := runs.MaxPerf("Chord", strategies, []int{0, 10 * nodes, 20 * nodes, 40 * nodes, 100 * nodes})
	r := report.Report{
		Title: "PoPCache",
		Method: fmt.Sprintf("%s on Chord, with %d nodes unless stated. The placements know popularity beforehand; the web caches learn it, with %d replicas a node. "+
			"Values are the mean and standard deviation of %d seeds.", report.Code(s.TraceName), nodes, replicasPerNode, s.Seeds),
		Figures: []report.Figure{hops, runs.MinCost("Chord", strategies, targets)},
	}

	bySize := report.Figure{Name: "min-cost-sizes", Title: "PoPCache's MIN_COST against size", XLabel: "Target, hops", YLabel: "Replicas, thousands", LogY: true}
	for _, size := range []int{nodes / 5, 2 * nodes} {
		strategy := sim.Strategy{Name: fmt.Sprint("N = ", size), Place: sim.Tree}
		bySize.Series = append(bySize.Series, sim.NewRuns(s, sim.Chord, size, s.Trace).MinCost("Chord", []sim.Strategy{strategy}, targets).Series...)
	}
	r.Figures = append(append(r.Figures, bySize), stores(s, nodes)...)
	r.Figures = append(r.Figures, failures(s, nodes), burst(s, nodes/4))
	r.Tables = append(r.Tables, load(s, nodes/2))
	return r
}
