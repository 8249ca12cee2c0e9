package squareroot

import (
	"fmt"

	"github.com/pcache/pcache/internal/lab/report"
	"github.com/pcache/pcache/internal/lab/study"
)

func lowerBound(s study.Settings, r *report.Report) {
	const xLabel = "Least share, as a fraction of Uniform's"
	q := mostRequested(s.Trace, study.Pick(s, 1000, 30))
	workload := fmt.Sprintf("The %d most requested URLs of %s, and ρ = 1.", len(q), report.Code(s.TraceName))
	bounded := report.Figure{
		Name: "lower-bound", Title: "Expected search size under a lower bound",
		Note: workload, XLabel: xLabel, YLabel: "Probes per search",
	}
	mixed := report.Figure{
		Name: "insoluble", Title: "Square-root* with insoluble queries",
		Note: "The paper's Figure 5. " + workload + " Each line weighs two measurements: " +
			"a soluble query costs the expected search size, and an insoluble one the maximum.",
		XLabel: xLabel, YLabel: "Probes per query",
	}
	for _, floor := range study.Pick(s, []float64{0, 0.25, 0.5, 0.6, 0.7, 0.8, 0.9, 0.95, 1}, []float64{0, 0.8, 1}) {
		t := trial{squareRoot, q, 1, floor}
		expected, maximum := t.expected(s), t.maximum(s)
		bounded.Add("Square-root*", floor, report.Over(expected...))
		bounded.Add("Proportional*", floor, report.Over(trial{proportional, q, 1, floor}.expected(s)...))
		bounded.AddReference("m/ρ", floor, float64(len(q)))
		for _, soluble := range []float64{0, 0.25, 0.5, 0.75, 1} {
			cost := func(found, missing float64) float64 { return soluble*found + (1-soluble)*missing }
			mixed.Add(fmt.Sprintf("%g%% soluble", 100*soluble), floor, combine(expected, maximum, cost))
		}
	}
	r.Figures = append(r.Figures, bounded, mixed)
}

func upperBound(s study.Settings, r *report.Report) {
	q := zipf(study.Pick(s, 200, 40), 1)
	f := report.Figure{
		Name: "upper-bound", Title: "Expected search size under an upper bound",
		Note: fmt.Sprintf("A node holds an item once, so no share exceeds 1/ρ. Zipf queries of skew 1 and m = %d: "+
			"the bound binds Proportional above ρ = %s.", len(q), report.Number(1/q[0])),
		XLabel: "Copies on a node (ρ)", YLabel: "Probes per search", LogX: true, LogY: true,
	}
	for _, capacity := range study.Pick(s, []int{1, 4, 10, 40, 100}, []int{2, 20}) {
		rho := float64(capacity)
		for _, st := range []strategy{squareRoot, proportional} {
			f.Add(st.name+"*", rho, report.Over(trial{strategy: st, rates: q, capacity: capacity}.expected(s)...))
		}
		f.Add(uniform.name, rho, report.Over(trial{strategy: uniform, rates: q, capacity: capacity}.expected(s)...))
		f.AddReference("m/ρ", rho, float64(len(q))/rho)
	}
	r.Figures = append(r.Figures, f)
}
