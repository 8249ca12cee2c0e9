// Package pcache reruns the simulations of Rao, Chen, Fu and Wang, "Optimal
// Resource Placement in Structured Peer-to-Peer Networks", §5.3, and adds some of its own.
package pcache

import (
	"fmt"
	"math"

	"github.com/pcache/pcache/internal/lab/report"
	"github.com/pcache/pcache/internal/lab/sim"
	"github.com/pcache/pcache/internal/lab/study"
)

// Paper runs every experiment.
func Paper(s study.Settings) report.Report {
	nodes := study.Pick(s, 4000, 400)
	r := report.Report{Title: "PCache", Method: fmt.Sprintf("%s on %d nodes, with each request from a node at random. Values are the mean and standard deviation of %d seeds.",
		report.Code(s.TraceName), nodes, s.Seeds)}
	for _, overlay := range []struct {
		name    string
		build   sim.Builder
		targets []float64
	}{
		{"Chord", sim.Chord, []float64{2, 3, 4}},
		{"Symphony", sim.Symphony, []float64{3, 4, 5}},
		{"Pastry", sim.Pastry, []float64{1, 1.5, 2}},
		{"Kademlia", sim.Kademlia, []float64{1, 1.25, 1.5}},
	} {
		strategies := []sim.Strategy{{Name: "Acceleration nodes", Place: sim.Acceleration}, {Name: "CFS", Place: sim.Path}, {Name: "PAST", Place: sim.Random}}
		if overlay.name == "Pastry" {
			strategies = append(strategies, sim.Strategy{Name: "Beehive", Place: sim.Beehive})
		}
		runs := sim.NewRuns(s, overlay.build, nodes, s.Trace)
		hops, load := runs.MaxPerf(overlay.name, strategies, []int{0, 10 * nodes, 20 * nodes, 40 * nodes, 100 * nodes})
		r.Figures = append(r.Figures, hops, runs.MinCost(overlay.name, strategies, study.Pick(s, overlay.targets, overlay.targets[1:2])), load)
	}
	r.Figures = append(r.Figures, entropy(s, nodes), costFactor(s, nodes), online(s, nodes), virtualNodes(s, nodes/4))
	r.Tables = append(r.Tables, daemon(s))
	return r
}

// entropy varies the skew of a Zipf workload under one budget.
func entropy(s study.Settings, nodes int) report.Figure {
	replicas := 40 * nodes
	f := report.Figure{Name: "entropy", Title: "Hops against entropy", XLabel: "Entropy of popularity, bits", YLabel: "Mean hops",
		Note: fmt.Sprintf("Zipf workloads with α from 0.4 to 1.4, and %d replicas. Equation 11 is halved, as a Chord hop gains two bits on average.", replicas)}
	s.Begin(f.Title)
	for _, alpha := range []float64{1.4, 1.2, 1, 0.8, 0.6, 0.4} {
		t := sim.Zipf(alpha, 5*nodes, 25*nodes, s.Seed)
		bits := t.Summary().EntropyBits
		for _, overlay := range []struct {
			name  string
			build sim.Builder
		}{{"Chord", sim.Chord}, {"Kademlia", sim.Kademlia}} {
			f.Add(overlay.name, bits, sim.Hops(sim.NewRuns(s, overlay.build, nodes, t).Each(func(l *sim.Lookups) sim.Result { return l.MaxPerf(sim.Acceleration, replicas) })))
		}
		f.AddReference("Equation 11 ÷ 2", bits, max(math.Log2(float64(nodes)/float64(replicas))+bits, 0)/2)
	}
	return f
}
