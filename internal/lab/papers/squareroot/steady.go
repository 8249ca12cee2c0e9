package squareroot

import (
	"fmt"
	"math"
	"slices"

	"github.com/pcache/pcache/internal/lab/report"
	"github.com/pcache/pcache/internal/lab/study"
)

// manyItems gives even the rarest item several queries in a lifetime, as the paper's steady state assumes.
func manyItems(s study.Settings, a algorithm, permanent int) scenario {
	return scenario{
		algorithm: a, rates: zipf(study.Pick(s, 50, 10), 1), nodes: study.Pick(s, 10_000, 2000),
		queries: study.Pick(s, 2000, 400), samples: 1, permanent: permanent, duration: study.Pick(s, 16, 10) * lifetime,
	}
}

func (sc scenario) describe() string {
	return fmt.Sprintf("%d items with Zipf queries of skew 1 on %d nodes, at %d queries a lifetime, over the second half of %d lifetimes. "+
		"Runs store different amounts, so search sizes are relative to m/ρ, where ρ is the run's mean copies on a node.",
		len(sc.rates), sc.nodes, sc.queries, sc.duration/lifetime)
}

// steady is the second half of a run.
type steady struct {
	shares allocation
	// capacity is the mean number of copies on a node.
	capacity float64
	// expected and maximum are search sizes, over that of Uniform with the same storage.
	expected, maximum float64
}

func (sc scenario) settle(seed uint64) steady {
	history := sc.run(seed)
	late := func(number func(census) float64) float64 { return average(history, sc.duration/2, sc.duration, number) }
	copies := make([]float64, len(sc.rates))
	for item := range copies {
		copies[item] = late(func(c census) float64 { return c.copies[item] })
	}
	capacity := sum(copies) / float64(sc.nodes)
	even := float64(len(copies)) / capacity
	return steady{
		shares: normalised(copies), capacity: capacity,
		expected: late(func(c census) float64 { return c.expected }) / even,
		maximum:  late(func(c census) float64 { return c.maximum }) / even,
	}
}

// exponent is the power of the rates that fits the shares best, by least squares on logarithms.
func (p allocation) exponent(q rates) float64 {
	var x, y, xx, xy float64
	for i := range q {
		rate, share := math.Log(q[i]), math.Log(p[i])
		x, y, xx, xy = x+rate, y+share, xx+rate*rate, xy+rate*share
	}
	m := float64(len(q))
	return (m*xy - x*y) / (m*xx - x*x)
}

func allocationReached(s study.Settings, r *report.Report) {
	f := report.Figure{
		Name: "allocation", Title: "The allocation that each algorithm reaches",
		XLabel: "Item's rank", YLabel: "Share of all copies", LogX: true, LogY: true,
	}
	table := report.Table{Title: "Search size under each algorithm"}
	table.Add("Algorithm", "Fitted exponent", "Copies on a node", "Expected search size")
	var sc scenario
	for _, a := range append(slices.Clone(algorithms), fixedNumber) {
		sc = manyItems(s, a, 1)
		runs := study.Each(s, sc.settle)
		for item := range sc.rates {
			f.Add(a.name, float64(item+1), study.Spread(runs, func(st steady) float64 { return st.shares[item] }))
		}
		table.Add(a.name,
			study.Spread(runs, func(st steady) float64 { return st.shares.exponent(sc.rates) }).String(),
			study.Spread(runs, func(st steady) float64 { return st.capacity }).String(),
			study.Spread(runs, func(st steady) float64 { return st.expected }).String())
	}
	for _, st := range []strategy{squareRoot, proportional} {
		p := st.allocate(sc.rates, 0, 1)
		for item, share := range p {
			f.AddReference(st.name, float64(item+1), share)
		}
		table.Add(st.name+", by formula", report.Number(st.exponent), "", fmt.Sprintf("%.3f", p.formula(sc.rates)/float64(len(p))))
	}
	f.Note, table.Note = sc.describe(), "The same runs as in the plot of allocations. Search sizes are relative to m/ρ."
	r.Figures, r.Tables = append(r.Figures, f), append(r.Tables, table)
}

func hybrid(s study.Settings, r *report.Report) {
	f := report.Figure{
		Name: "hybrid", Title: "Permanent copies with path replication",
		XLabel: "Permanent copies of each item", YLabel: "Search size relative to m/ρ",
	}
	for _, permanent := range study.Pick(s, []int{1, 250, 500, 1000, 2000}, []int{1, 600}) {
		sc, x := manyItems(s, pathReplication, permanent), float64(permanent)
		runs := study.Each(s, sc.settle)
		f.Add("Expected", x, study.Spread(runs, func(st steady) float64 { return st.expected }))
		f.Add("Maximum", x, study.Spread(runs, func(st steady) float64 { return st.maximum }))
		least := study.Spread(runs, func(st steady) float64 { return slices.Min(st.shares) }).Mean
		f.AddReference("Expected, Square-root*", x, squareRoot.allocate(sc.rates, least, 1).formula(sc.rates)/float64(len(sc.rates)))
		f.Note = "Section 6.4. " + sc.describe() + " The formula is the best possible with the run's least share as the lower bound."
	}
	r.Figures = append(r.Figures, f)
}
