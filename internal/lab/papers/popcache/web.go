package popcache

import (
	"fmt"

	"github.com/pcache/pcache/internal/lab/report"
	"github.com/pcache/pcache/internal/lab/sim"
	"github.com/pcache/pcache/internal/lab/study"
)

const (
	// The paper gives none of these.
	replicasPerNode = 10
	intervals       = 20
	hopMs, originMs = 2.0, 100.0
	// overloaded is the paper's threshold of requests for one node.
	overloaded = 250
)

// system is a web cache. Neither keeps local copies, and both count a store in objects, as the paper does.
type system struct {
	name     string
	replicas float64
}

var systems = []system{{"PoPCache", replicasPerNode}, {"Squirrel", 0}}

func (y system) settings(s study.Settings, store int) sim.Settings {
	return sim.Settings{
		Placement: sim.Tree, ReplicasPerNode: y.replicas, Interval: max(len(s.Trace.Requests)/intervals, 1),
		Relief: sim.Threshold, Store: int64(store), PlainLRU: true, EqualSizes: true,
	}
}

// stores measures hit ratio, external bandwidth and latency against the size of a store.
func stores(s study.Settings, nodes int) []report.Figure {
	const objects = "Store of one node, objects"
	hits := report.Figure{Name: "hit-ratio", Title: "Hit ratio against store size", XLabel: objects, YLabel: "Hit ratio, %", LogX: true}
	external := report.Figure{Name: "bandwidth", Title: "External bandwidth against store size", XLabel: objects, YLabel: "From the origin, MiB", LogX: true}
	latency := report.Figure{Name: "latency", Title: "Latency against store size", XLabel: objects, YLabel: "Mean latency, ms", LogX: true,
		Note: fmt.Sprintf("A hop takes %g ms, and the origin %g ms.", hopMs, originMs)}
	s.Begin(hits.Title)
	for _, size := range []int{nodes / 2, nodes} {
		for _, y := range systems {
			name := fmt.Sprintf("%s, N = %d", y.name, size)
			for _, store := range study.Pick(s, []int{1, 2, 5, 10, 20, 100}, []int{1, 5, 100}) {
				runs := study.Each(s, func(seed uint64) sim.Tally {
					o, w, random := sim.Prepare(sim.Chord, size, s.Trace, seed)
					return sim.NewCluster(o, w, y.settings(s, store), random).Replay(w.Requests)
				})
				hits.Add(name, float64(store), study.Spread(runs, func(t sim.Tally) float64 { return 100 * t.HitRatio() }))
				external.Add(name, float64(store), study.Spread(runs, func(t sim.Tally) float64 { return float64(t.OriginBytes) / (1 << 20) }))
				latency.Add(name, float64(store), study.Spread(runs, func(t sim.Tally) float64 { return t.MeanHops*hopMs + (1-t.HitRatio())*originMs }))
			}
		}
	}
	return []report.Figure{hits, external, latency}
}

func failures(s study.Settings, nodes int) report.Figure {
	f := report.Figure{Name: "failures", Title: "Hit ratio after failures", XLabel: "Nodes failed, %", YLabel: "Requests that find a copy, %",
		Note: "After the trace, nodes fail and the rest mend their tables. The trace is then looked up again, and nothing is fetched."}
	s.Begin(f.Title)
	shares := []float64{0, 20, 40, 60, 80, 90}
	for _, size := range []int{nodes / 2, nodes} {
		for _, y := range systems {
			runs := study.Each(s, func(seed uint64) (found []float64) {
				o, w, random := sim.Prepare(sim.Chord, size, s.Trace, seed)
				c := sim.NewCluster(o, w, y.settings(s, 0), random)
				c.Replay(w.Requests)
				for _, share := range shares {
					found = append(found, 100*c.Surviving(share/100, sim.Chord))
				}
				return found
			})
			for i, share := range shares {
				f.Add(fmt.Sprintf("%s, N = %d", y.name, size), share, study.Spread(runs, func(found []float64) float64 { return found[i] }))
			}
		}
	}
	return f
}

func load(s study.Settings, nodes int) report.Table {
	t := report.Table{Title: "Load", Note: fmt.Sprintf("%d nodes, over the whole trace. A node is overloaded with more than %d requests.", nodes, overloaded)}
	s.Begin(t.Title)
	t.Add("System", "Overloaded nodes, %", "Their share of the answers, %", "Busiest node ÷ mean")
	for _, y := range systems {
		runs := study.Each(s, func(seed uint64) sim.Result {
			o, w, random := sim.Prepare(sim.Chord, nodes, s.Trace, seed)
			return sim.NewCluster(o, w, y.settings(s, 0), random).Replay(w.Requests).Result
		})
		share := func(weight func(load int) int) string {
			return study.Spread(runs, func(r sim.Result) float64 {
				over, all := 0, 0
				for _, load := range r.Load {
					if all += weight(load); load > overloaded {
						over += weight(load)
					}
				}
				return 100 * float64(over) / float64(max(all, 1))
			}).String()
		}
		t.Add(y.name, share(func(int) int { return 1 }), share(func(load int) int { return load }), sim.Overloading(runs).String())
	}
	return t
}
