package pcache

import (
	"fmt"
	"slices"

	"github.com/pcache/pcache/internal/lab/report"
	"github.com/pcache/pcache/internal/lab/sim"
	"github.com/pcache/pcache/internal/lab/study"
)

// capacity makes one machine in twenty 16 times as strong as most, and three more 4 times.
func capacity(machine int) int {
	switch machine % 20 {
	case 0:
		return 16
	case 1, 2, 3:
		return 4
	}
	return 1
}

// virtualNodes gives unequal machines one node each, or nodes in proportion to their capacity.
func virtualNodes(s study.Settings, machines int) report.Figure {
	f := report.Figure{Name: "virtual", Title: "Unequal machines", XLabel: "Replicas for each machine", YLabel: "Highest use of capacity ÷ mean", LogY: true,
		Note: fmt.Sprintf("%d machines on Kademlia, of capacity 16 (5%%), 4 (15%%) and 1. A machine's nodes share one copy, and each node has as many clients as any other.", machines)}
	s.Begin(f.Title)
	for _, layout := range []struct {
		name    string
		nodesOf func(machine int) int
	}{
		{"One node each", func(int) int { return 1 }},
		{"One for each unit", capacity},
		{"Four for each unit", func(machine int) int { return 4 * capacity(machine) }},
	} {
		var owners []sim.Node
		units := 0
		for machine := range machines {
			owners, units = append(owners, slices.Repeat([]sim.Node{sim.Node(machine)}, layout.nodesOf(machine))...), units+capacity(machine)
		}
		budgets := study.Pick(s, []int{0, 10, 40, 160, 640}, []int{0, 160})
		runs := study.Each(s, func(seed uint64) (highest []float64) {
			o, w, random := sim.Prepare(sim.Kademlia, len(owners), s.Trace, seed)
			l := sim.NewLookups(o, w, random)
			for _, n := range random.Perm(len(owners)) {
				l.Machines = append(l.Machines, owners[n])
			}
			for _, perMachine := range budgets {
				var most float64
				for machine, load := range l.MaxPerf(sim.Acceleration, perMachine*machines).Load {
					most = max(most, float64(load)/float64(capacity(machine)))
				}
				highest = append(highest, most*float64(units)/float64(len(w.Requests)))
			}
			return highest
		})
		for i, perMachine := range budgets {
			f.Add(layout.name, float64(perMachine), study.Spread(runs, func(highest []float64) float64 { return highest[i] }))
		}
	}
	return f
}
