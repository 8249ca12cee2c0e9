package pcache

import (
	"math"

	"github.com/pcache/pcache/internal/lab/report"
	"github.com/pcache/pcache/internal/lab/sim"
	"github.com/pcache/pcache/internal/lab/study"
	"github.com/pcache/pcache/internal/replicate"
)

// costFactor gives each reading of §3.4.4 the same bytes to spend.
func costFactor(s study.Settings, nodes int) report.Figure {
	f := report.Figure{Name: "cost", Title: "The cost factor", XLabel: "Budget of a node, in objects of average cost", YLabel: "Mean hops", Note: "On Kademlia, with the daemon's cost of each object."}
	s.Begin(f.Title)
	price := func(object int) float64 { return replicate.Cost(s.Trace.Objects[object].Size, 0) }
	var mean float64
	for object := range s.Trace.Objects {
		mean += price(object) / float64(len(s.Trace.Objects))
	}
	runs := sim.NewRuns(s, sim.Kademlia, nodes, s.Trace)
	for _, reading := range []struct {
		name  string
		power float64 // of the cost, by which the planner divides
	}{{"Divided, as corrected", 1}, {"No factor", 0}, {"Multiplied, as printed", -1}} {
		for _, perNode := range []float64{5, 10, 20, 40, 100} {
			f.Add(reading.name, perNode, sim.Hops(runs.Each(func(l *sim.Lookups) sim.Result {
				demand := l.Workload.Demand()
				for object := range demand {
					demand[object].Cost = math.Pow(price(object), reading.power)
				}
				return l.Measure(sim.Acceleration, demand.Spend(perNode*float64(nodes)*mean, nodes, price))
			})))
		}
	}
	return f
}
