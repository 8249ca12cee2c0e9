// Package index reruns Darlagiannis et al., "Caching Indices for Efficient
// Lookup in Structured Overlay Networks", message by message.
package index

import (
	"fmt"
	"slices"

	"github.com/pcache/pcache/internal/lab/report"
	"github.com/pcache/pcache/internal/lab/study"
)

// experiments are the paper's two.
var experiments = []struct {
	name string
	policy
}{
	{"A: 80 entries", policy{size: 80, threshold: 5, window: 200}},
	{"B: 300 entries", policy{size: 300, threshold: 3, window: 100}},
}

func (o outcome) hops() float64    { return float64(o.forwards) / float64(o.queries) }
func (o outcome) busiest() float64 { return float64(slices.Max(o.replies)) }

// Paper runs every experiment.
func Paper(s study.Settings) report.Report {
	peers, rounds := study.Pick(s, 4096, 256), study.Pick(s, 80, 40)
	each := func(p *policy) []outcome {
		return study.Each(s, func(seed uint64) outcome { return run(peers, rounds, p, seed) })
	}
	plain := each(nil)
	// routingLoad compares each seed with its own run without caches.
	routingLoad := func(runs []outcome) report.Value {
		shares := make([]float64, len(runs))
		for i := range runs {
			shares[i] = 100 * float64(runs[i].forwards) / float64(plain[i].forwards)
		}
		return report.Over(shares...)
	}

	const expiry = "Expiry, seconds"
	routing := report.Figure{Name: "routing-load", Title: "Routing load against expiry", XLabel: expiry, YLabel: "Forwarded lookups, % of plain Chord's"}
	replies := report.Figure{Name: "reply-load", Title: "Reply load against expiry", XLabel: expiry, YLabel: "Replies of the busiest peer", LogY: true}
	hops := report.Figure{Name: "hops", Title: "Hops against expiry", XLabel: expiry, YLabel: "Mean hops"}
	for _, e := range experiments {
		s.Begin("Experiment " + e.name)
		for _, e.expiry = range []float64{0, 30, 60, 120, 300, 600, 1200} {
			runs := plain
			if e.expiry > 0 {
				runs = each(&e.policy)
			}
			routing.Add(e.name, e.expiry, routingLoad(runs))
			replies.Add(e.name, e.expiry, study.Spread(runs, outcome.busiest))
			hops.Add(e.name, e.expiry, study.Spread(runs, outcome.hops))
		}
	}

	parts := report.Table{Title: "What each part does", Note: "Experiment A with an expiry of 300 s, less one part at a time."}
	s.Begin(parts.Title)
	parts.Add("Cache", "Routing load, %", "Replies of the busiest peer", "Oldest index given out, s")
	for _, variant := range []struct {
		name   string
		change func(*policy)
	}{
		{"Whole", func(*policy) {}},
		{"No aging", func(p *policy) { p.noAging = true }},
		{"No pending queries", func(p *policy) { p.noPending = true }},
		{"No threshold", func(p *policy) { p.threshold = 0 }},
	} {
		p := experiments[0].policy
		p.expiry = 300
		variant.change(&p)
		runs := each(&p)
		parts.Add(variant.name, routingLoad(runs).String(), study.Spread(runs, outcome.busiest).String(), study.Spread(runs, func(o outcome) float64 { return o.oldest }).String())
	}
	return report.Report{
		Title: "The index cache",
		Method: fmt.Sprintf("%d Chord peers each ask for a key of lognormal popularity every %g s, %d times. An expiry of 0 is plain Chord. Values are the mean and standard deviation of %d seeds.",
			peers, queryEvery, rounds, s.Seeds),
		Figures: []report.Figure{routing, replies, hops},
		Tables:  []report.Table{parts},
	}
}
