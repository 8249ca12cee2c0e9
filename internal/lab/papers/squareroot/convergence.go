package squareroot

import (
	"fmt"
	"math"

	"github.com/pcache/pcache/internal/lab/report"
	"github.com/pcache/pcache/internal/lab/study"
)

var algorithms = []algorithm{pathReplication, siblingMemory, probeMemory}

// oneItem is the setting of the paper's Figures 6 and 7.
func oneItem(s study.Settings, a algorithm, delay, samples int) scenario {
	return scenario{
		algorithm: a, rates: rates{1}, nodes: study.Pick(s, 10_000, 1000), queries: lifetime / 2,
		samples: samples, delay: delay, permanent: 1, duration: 6 * lifetime,
	}
}

func convergence(s study.Settings, r *report.Report) {
	table := report.Table{
		Title: "Convergence",
		Note: "A run's level is its mean share of nodes with a copy from time 400 to 600. " +
			"Its error is the root mean square distance from that level, as a percentage of it.",
	}
	table.Add("Delay", "Samples", "Algorithm", "Level", "Error, time 100 to 300", "Error, time 400 to 600")
	for _, c := range []struct{ delay, samples int }{{0, 1}, {0, 5}, {25, 1}, {25, 5}} {
		f := report.Figure{
			Name:   fmt.Sprintf("convergence-delay-%d-samples-%d", c.delay, c.samples),
			Title:  fmt.Sprintf("Convergence: delay %d, samples %d", c.delay, c.samples),
			XLabel: "Time", YLabel: "Share of nodes with a copy",
		}
		var sc scenario
		for _, a := range algorithms {
			sc = oneItem(s, a, c.delay, c.samples)
			runs, nodes := study.Each(s, sc.run), float64(sc.nodes)
			for i := lifetime / censusEvery; i < len(runs[0]); i++ {
				f.Add(a.name, float64(runs[0][i].time), study.Spread(runs, func(h []census) float64 { return h[i].copies[0] / nodes }))
			}
			table.Add(fmt.Sprint(c.delay), fmt.Sprint(c.samples), a.name,
				study.Spread(runs, func(h []census) float64 { return level(h) / nodes }).String(),
				study.Spread(runs, func(h []census) float64 { return distance(h, 100, 300) }).String(),
				study.Spread(runs, func(h []census) float64 { return distance(h, 400, 600) }).String())
		}
		for _, time := range []int{lifetime, sc.duration} {
			f.AddReference("Path's fixed point", float64(time), math.Sqrt(float64(sc.queries)/float64(sc.nodes)))
		}
		f.Note = fmt.Sprintf("The paper's Figures 6 and 7: one item on %d nodes, and %d queries in a copy's lifetime of %d. "+
			"The delay runs from a search to its copies, and the samples are the copies that a search must find.",
			sc.nodes, sc.queries, lifetime)
		r.Figures = append(r.Figures, f)
	}
	r.Tables = append(r.Tables, table)
}

// average is a number's mean over the censuses from one time to another, inclusive.
func average(history []census, from, to int, number func(census) float64) float64 {
	var xs []float64
	for _, c := range history[from/censusEvery : to/censusEvery+1] {
		xs = append(xs, number(c))
	}
	return mean(xs)
}

// level is the number of copies at which a run of oneItem ends up.
func level(history []census) float64 {
	return average(history, 400, 600, func(c census) float64 { return c.copies[0] })
}

// distance is how far such a run strays from its level, in percent.
func distance(history []census, from, to int) float64 {
	settled := level(history)
	return 100 * math.Sqrt(average(history, from, to, func(c census) float64 {
		off := c.copies[0]/settled - 1
		return off * off
	}))
}
