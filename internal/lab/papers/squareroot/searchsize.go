package squareroot

import (
	"fmt"
	"math/rand/v2"

	"github.com/pcache/pcache/internal/lab/report"
	"github.com/pcache/pcache/internal/lab/study"
)

// trial is one strategy on one fixed network.
type trial struct {
	strategy strategy
	rates    rates
	capacity int
	// floor is the least share of an item, as a fraction of Uniform's.
	floor float64
}

// network always obeys the model's own bounds: one copy at least, and one a node at most.
func (t trial) network(s study.Settings) network {
	// With many slots for an item, rounding to whole copies matters little.
	slots := max(study.Pick(s, 200_000, 20_000), 50*len(t.rates))
	lower := max(1/float64(slots), t.floor/float64(len(t.rates)))
	return newNetwork(slots/t.capacity, t.capacity, t.strategy.allocate(t.rates, lower, 1/float64(t.capacity)))
}

// expected measures the expected search size, once for each seed.
func (t trial) expected(s study.Settings) []float64 { return t.measure(s, t.rates.queries) }

// maximum measures the mean search for the rarest item, which a limit on searches must allow for.
func (t trial) maximum(s study.Settings) []float64 {
	return t.measure(s, func(*rand.Rand) func() int {
		return func() int { return len(t.rates) - 1 }
	})
}

func (t trial) measure(s study.Settings, queries func(*rand.Rand) func() int) []float64 {
	n := t.network(s)
	// Searches lengthen with the number of items, and a mean needs enough of them.
	probes := max(study.Pick(s, 6_000_000, 60_000), 1000*len(t.rates))
	return study.Each(s, func(seed uint64) float64 {
		random := newRandom(seed)
		return n.meanSearch(queries(random), probes, random)
	})
}

// combine summarises a function of two measurements, seed by seed.
func combine(as, bs []float64, f func(a, b float64) float64) report.Value {
	samples := make([]float64, len(as))
	for i := range samples {
		samples[i] = f(as[i], bs[i])
	}
	return report.Over(samples...)
}

func ratio(a, b float64) float64 { return a / b }

func expectedSearchSize(s study.Settings, r *report.Report) {
	const capacity = 4
	f := report.Figure{
		Name: "expected-search-size", Title: "Expected search size",
		Note:   fmt.Sprintf("Lemmas 3.1 and 4.1, for Zipf queries of skew 1 and ρ = %d.", capacity),
		XLabel: "Items (m)", YLabel: "Probes per search",
	}
	for _, items := range study.Pick(s, []int{50, 100, 200, 500, 1000}, []int{50, 100}) {
		q, m := zipf(items, 1), float64(items)
		for _, st := range strategies {
			f.Add(st.name, m, report.Over(trial{strategy: st, rates: q, capacity: capacity}.expected(s)...))
		}
		f.AddReference("Theorem: m/ρ", m, m/capacity)
		f.AddReference("Theorem: (Σ√q)²/ρ", m, optimum(q)/capacity)
	}
	r.Figures = append(r.Figures, f)
}

func between(s study.Settings, r *report.Report) {
	q := zipf(study.Pick(s, 100, 10), 1)
	f := report.Figure{
		Name: "between", Title: "From Uniform (0) to Proportional (1)",
		Note: fmt.Sprintf("Theorem 3.1 and Lemma 3.2. An item's share follows a power of its query rate. "+
			"Zipf queries of skew 1, m = %d and ρ = 1.", len(q)),
		XLabel: "Exponent", YLabel: "Probes per search",
	}
	for _, exponent := range []float64{-0.25, 0, 0.25, 0.5, 0.75, 1, 1.25} {
		st := strategy{exponent: exponent}
		f.Add("Simulated", exponent, report.Over(trial{strategy: st, rates: q, capacity: 1}.expected(s)...))
		f.AddReference("Equation 1", exponent, st.allocate(q, 0, 1).formula(q))
		f.AddReference("m/ρ", exponent, float64(len(q)))
	}
	r.Figures = append(r.Figures, f)
}

func gainBySkew(s study.Settings, r *report.Report) {
	f := report.Figure{
		Name: "gain", Title: "Gain of Square-root over Uniform",
		Note:   "The paper's Figure 2: Zipf queries of skew w, and ρ = 1.",
		XLabel: "Items (m)", YLabel: "Ratio of expected search sizes", LogX: true, LogY: true,
	}
	for _, items := range study.Pick(s, []int{2, 10, 100, 1000}, []int{2, 30}) {
		for _, skew := range []float64{0.5, 1, 1.5, 2} {
			q, m, name := zipf(items, skew), float64(items), fmt.Sprintf("w = %g", skew)
			even := trial{strategy: uniform, rates: q, capacity: 1}.expected(s)
			best := trial{strategy: squareRoot, rates: q, capacity: 1}.expected(s)
			f.Add(name, m, combine(even, best, ratio))
			f.AddReference(name+", theorem", m, m/optimum(q))
		}
	}
	r.Figures = append(r.Figures, f)
}

func webRequests(s study.Settings, r *report.Report) {
	workload := "the m most requested URLs of " + report.Code(s.TraceName) + ", and ρ = 1."
	expected := report.Figure{
		Name: "web-expected", Title: "Expected search size for web requests",
		Note:   "The paper's Figure 3: " + workload,
		XLabel: "Items (m)", YLabel: "Probes per search",
	}
	maximum := report.Figure{
		Name: "web-maximum", Title: "Maximum search size for web requests",
		Note:   "The paper's Figure 4: " + workload + " The maximum is the mean search for the rarest item.",
		XLabel: "Items (m)", YLabel: "Probes for the rarest item", LogX: true, LogY: true,
	}
	for _, items := range study.Pick(s, []int{100, 1000, 5000, 20_000}, []int{10, 50}) {
		q := mostRequested(s.Trace, items)
		m := float64(len(q))
		for _, st := range strategies {
			t := trial{strategy: st, rates: q, capacity: 1}
			expected.Add(st.name, m, report.Over(t.expected(s)...))
			maximum.Add(st.name, m, report.Over(t.maximum(s)...))
		}
		expected.AddReference("Theorem: m/ρ", m, m)
		expected.AddReference("Theorem: (Σ√q)²/ρ", m, optimum(q))
		if items >= len(s.Trace.Objects) {
			break
		}
	}
	r.Figures = append(r.Figures, expected, maximum)
}
