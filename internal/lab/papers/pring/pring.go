// Package pring reruns §5.5 of Rao, Chen, Fu and Wang, "Optimal Resource
// Placement in Structured Peer-to-Peer Networks": Symphony with acceleration links.
package pring

import (
	"fmt"

	"github.com/pcache/pcache/internal/lab/report"
	"github.com/pcache/pcache/internal/lab/sim"
	"github.com/pcache/pcache/internal/lab/study"
)

// usualAlpha is the paper's skew wherever it varies something else.
const usualAlpha = 0.95

// Paper runs every experiment.
func Paper(s study.Settings) report.Report {
	sizes := study.Pick(s, []int{2048, 8192}, []int{256, 512})
	return report.Report{
		Title:   "PRing",
		Method:  fmt.Sprintf("N·ln N long and acceleration links, and Zipf popularity over the nodes, with α = %g unless it varies. Values are the mean and standard deviation of %d seeds.", usualAlpha, s.Seeds),
		Figures: []report.Figure{againstGamma(s, sizes), againstAlpha(s, sizes[0]), againstSize(s), allowableLoad(s, sizes[0])},
		Tables:  []report.Table{equation14()},
	}
}

func hops(s study.Settings, nodes int, alpha, gamma float64) report.Value {
	return sim.Hops(study.Each(s, func(seed uint64) sim.Result { return lookups(nodes, alpha, gamma, seed).MaxPerf(sim.Acceleration, 0) }))
}

func againstGamma(s study.Settings, sizes []int) report.Figure {
	f := report.Figure{Name: "gamma", Title: "Hops against the acceleration ratio", XLabel: "γ", YLabel: "Mean hops"}
	s.Begin(f.Title)
	for _, nodes := range sizes {
		for _, gamma := range []float64{0, 0.05, 0.1, 0.15, 0.2, 0.3, 0.4, 0.6, 0.8, 1} {
			f.Add(fmt.Sprint("N = ", nodes), gamma, hops(s, nodes, usualAlpha, gamma))
			if gamma > 0 && gamma <= 0.6 {
				f.AddReference(fmt.Sprint("Equation 15, N = ", nodes), gamma, predictedHops(nodes, usualAlpha, gamma))
			}
		}
	}
	return f
}

// compare adds the paper's three ways to spend the links.
func compare(s study.Settings, f *report.Figure, x float64, nodes int, alpha float64) {
	f.Add("γ of equation 14", x, hops(s, nodes, alpha, optimalGamma(nodes, alpha)))
	f.Add("γ = 0, Symphony", x, hops(s, nodes, alpha, 0))
	f.Add("γ = 1", x, hops(s, nodes, alpha, 1))
}

func againstAlpha(s study.Settings, nodes int) report.Figure {
	f := report.Figure{Name: "alpha", Title: fmt.Sprintf("Hops against skew, N = %d", nodes), XLabel: "α", YLabel: "Mean hops"}
	s.Begin(f.Title)
	for _, alpha := range []float64{0.55, 0.75, 0.95, 1.15, 1.55, 2.15} {
		compare(s, &f, alpha, nodes, alpha)
	}
	return f
}

func againstSize(s study.Settings) report.Figure {
	f := report.Figure{Name: "nodes", Title: "Hops against size", XLabel: "Nodes", YLabel: "Mean hops", LogX: true,
		Note: "Chord has log₂ N links a node, 44% more than the others."}
	s.Begin(f.Title)
	for _, nodes := range study.Pick(s, []int{512, 1024, 2048, 4096, 8192}, []int{128, 256}) {
		compare(s, &f, float64(nodes), nodes, usualAlpha)
		f.Add("Chord", float64(nodes), sim.Hops(study.Each(s, func(seed uint64) sim.Result {
			random := sim.NewRandom(seed, 1)
			o := sim.Chord(sim.RandomIDs(nodes, random), random)
			return sim.NewLookups(o, workload(o, usualAlpha, seed), random).MaxPerf(sim.Acceleration, 0)
		})))
	}
	return f
}

func allowableLoad(s study.Settings, nodes int) report.Figure {
	f := report.Figure{Name: "load", Title: fmt.Sprintf("Nodes with allowable load, N = %d", nodes), XLabel: "PCache's replicas for each node", YLabel: "Nodes, %",
		Note: "A load is allowable from a fifth of the mean to five times the mean. With no replicas it is PRing alone."}
	s.Begin(f.Title)
	routed := study.Each(s, func(seed uint64) *sim.Lookups {
		return lookups(nodes, usualAlpha, optimalGamma(nodes, usualAlpha), seed)
	})
	for _, perNode := range []int{0, 1, 2, 5, 10, 20, 40} {
		f.Add("PRing with PCache", float64(perNode), study.Spread(routed, func(l *sim.Lookups) float64 {
			allowed := 0
			for _, load := range l.MaxPerf(sim.Acceleration, perNode*nodes).Load {
				if load >= requestsPerNode/5 && load <= requestsPerNode*5 {
					allowed++
				}
			}
			return 100 * float64(allowed) / float64(nodes)
		}))
	}
	return f
}

func equation14() report.Table {
	t := report.Table{Title: "The optimal γ", Note: "Equation 14, solved in natural logarithms. Nothing is simulated here."}
	t.Add("α", "N = 512", "N = 2048", "N = 8192")
	for _, alpha := range []float64{0.75, 0.95, 1.15, 1.55} {
		t.Add(fmt.Sprint(alpha), report.Number(optimalGamma(512, alpha)), report.Number(optimalGamma(2048, alpha)), report.Number(optimalGamma(8192, alpha)))
	}
	return t
}
