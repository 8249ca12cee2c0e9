package popcache

import (
	"fmt"
	"slices"

	"github.com/pcache/pcache/internal/lab/report"
	"github.com/pcache/pcache/internal/lab/sim"
	"github.com/pcache/pcache/internal/lab/study"
)

// burst has half of all requests turn to one new object, just as an interval begins.
func burst(s study.Settings, nodes int) report.Figure {
	const calm, steps, shown = 12, 10, 15 // intervals before the crowd, parts of an interval, and parts measured
	interval := 4 * nodes
	f := report.Figure{Name: "burst", Title: "One burst", XLabel: "Intervals since the crowd came", YLabel: "Requests at the busiest node, %",
		Note: fmt.Sprintf("%d nodes, with %d requests in an interval, of which half turn to one new object. The threshold is %d requests.", nodes, interval, sim.ReliefThreshold)}
	s.Begin(f.Title)
	for _, relief := range []struct {
		name string
		kind sim.Relief
	}{{"PoPCache's threshold", sim.Threshold}, {"The daemon's arrival times", sim.ArrivalTimes}, {"No relief", sim.NoRelief}} {
		runs := study.Each(s, func(seed uint64) (busiest []float64) {
			t := sim.Zipf(0.8, 5*nodes, (calm+2)*interval, seed)
			t.Objects = append(t.Objects, t.Objects[0])
			for i := calm * interval; i < len(t.Requests); i += 2 {
				t.Requests[i] = uint32(len(t.Objects) - 1)
			}
			o, w, random := sim.Prepare(sim.Chord, nodes, t, seed)
			c := sim.NewCluster(o, w, sim.Settings{Placement: sim.Tree, ReplicasPerNode: replicasPerNode, Interval: interval, Relief: relief.kind}, random)
			c.Replay(w.Requests[:calm*interval])
			for part := range slices.Chunk(w.Requests[calm*interval:], interval/steps) {
				busiest = append(busiest, 100*float64(slices.Max(c.Replay(part).Load))/float64(len(part)))
			}
			return busiest
		})
		for i := range shown {
			f.Add(relief.name, float64(i+1)/steps, study.Spread(runs, func(busiest []float64) float64 { return busiest[i] }))
		}
	}
	return f
}
