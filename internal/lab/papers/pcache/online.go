package pcache

import (
	"fmt"
	"math"
	"math/rand/v2"

	"github.com/pcache/pcache/internal/lab/report"
	"github.com/pcache/pcache/internal/lab/sim"
	"github.com/pcache/pcache/internal/lab/study"
	"github.com/pcache/pcache/internal/lab/trace"
)

// intervals is into how many a trace is cut, about as in a live replay.
const intervals = 100

func interval(t *trace.Trace) int { return max(len(t.Requests)/intervals, 1) }

// online sets the daemon's estimates beside an oracle's, over the second half of the trace.
func online(s study.Settings, nodes int) report.Figure {
	f := report.Figure{Name: "online", Title: "Estimated against known popularity", XLabel: "Budget of a node, replicas", YLabel: "Mean hops",
		Note: fmt.Sprintf("On Kademlia, over the second half of the trace, with %d intervals in all. The daemon gives no object more replicas than it lately had requests, "+
			"so it may leave the budget unspent. \"Known, as many\" places just the replicas that it had at the end.", intervals)}
	s.Begin(f.Title)
	secondHalf := *s.Trace
	secondHalf.Requests = s.Trace.Requests[len(s.Trace.Requests)/2:]
	oracle := sim.NewRuns(s, sim.Kademlia, nodes, &secondHalf)
	known := func(replicas int) report.Value {
		return sim.Hops(oracle.Each(func(l *sim.Lookups) sim.Result { return l.MaxPerf(sim.Acceleration, replicas) }))
	}
	for _, perNode := range study.Pick(s, []float64{0, 0.5, 1, 2, 5, 10}, []float64{0, 10}) {
		learned := sim.Online(s, sim.Kademlia, nodes, s.Trace,
			sim.Settings{Placement: sim.Acceleration, ReplicasPerNode: perNode, Interval: interval(s.Trace), Relief: sim.ArrivalTimes, EqualSizes: true})
		f.Add("Estimated", perNode, sim.Hops(sim.Results(learned)))
		f.Add("Known, as many", perNode, known(int(study.Spread(learned, func(t sim.Tally) float64 { return float64(t.Replicas) }).Mean)))
		f.Add("Known", perNode, known(int(perNode*float64(nodes))))
	}
	return f
}

// evenly is Kademlia with ids that give all nodes nearly equal shares of the keys.
func evenly(ids sim.IDs, random *rand.Rand) *sim.Overlay {
	for i := range ids {
		ids[i] = uint64(i) * (math.MaxUint64 / uint64(len(ids)))
	}
	return sim.Kademlia(ids, random)
}

// everyone is Kademlia in which each node knows all others.
func everyone(ids sim.IDs, random *rand.Rand) *sim.Overlay {
	o := sim.Kademlia(ids, random)
	all := make([]sim.Node, len(ids))
	for n := range all {
		all[n], o.Tables[n] = sim.Node(n), all
	}
	return o
}

// daemon changes one thing at a time about the daemon, to see what would help it most.
func daemon(s study.Settings) report.Table {
	sizes := study.Pick(s, []int{200, 1000}, []int{100})
	t := report.Table{Title: "The paper's placement with the daemon's additions", Note: "Kademlia, with popularity estimated, over the second half of the trace."}
	s.Begin(t.Title)
	t.Add("Setting")
	for _, nodes := range sizes {
		t.Rows[0] = append(t.Rows[0], fmt.Sprintf("Hops, %d nodes", nodes), "Busiest ÷ mean")
	}
	for _, variant := range []struct {
		name   string
		build  sim.Builder
		change func(*sim.Settings)
	}{
		{"`--keep-local=false --links 0 --policy off`", sim.Kademlia, func(c *sim.Settings) { c.KeepLocal, c.Links, c.ReplicasPerNode = false, 0, 0 }},
		{"`--keep-local=false --links 0`", sim.Kademlia, func(c *sim.Settings) { c.KeepLocal, c.Links = false, 0 }},
		{"`--policy off`", sim.Kademlia, func(c *sim.Settings) { c.ReplicasPerNode = 0 }},
		{"`--links 0`", sim.Kademlia, func(c *sim.Settings) { c.Links = 0 }},
		{"The defaults", sim.Kademlia, func(*sim.Settings) {}},
		{"Four times the budget", sim.Kademlia, func(c *sim.Settings) { c.ReplicasPerNode *= 4 }},
		{"Four times the links", sim.Kademlia, func(c *sim.Settings) { c.Links *= 4 }},
		{"Four times the interval", sim.Kademlia, func(c *sim.Settings) { c.Interval *= 4 }},
		{"PoPCache's placement", sim.Kademlia, func(c *sim.Settings) { c.Placement = sim.Tree }},
		{"Evenly spaced ids", evenly, func(*sim.Settings) {}},
		{"Every node knows all others", everyone, func(*sim.Settings) {}},
	} {
		row, settings := []string{variant.name}, sim.Daemon(interval(s.Trace))
		variant.change(&settings)
		for _, nodes := range sizes {
			results := sim.Results(sim.Online(s, variant.build, nodes, s.Trace, settings))
			row = append(row, sim.Hops(results).String(), sim.Overloading(results).String())
		}
		t.Add(row...)
	}
	return t
}
