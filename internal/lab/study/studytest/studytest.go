// Package studytest helps to check the order of a paper's results.
package studytest

import (
	"testing"

	"github.com/pcache/pcache/internal/lab/report"
	"github.com/pcache/pcache/internal/lab/study"
	"github.com/pcache/pcache/internal/lab/trace"
)

// Results is a paper's, at its small size.
type Results struct {
	report.Report
	t *testing.T
}

// Run reruns a paper on a Zipf workload, and checks that its report can be written.
func Run(t *testing.T, paper func(study.Settings) report.Report) Results {
	t.Helper()
	workload, err := trace.Zipf(0.93, 2500, 11000, 1)
	if err != nil {
		t.Fatal(err)
	}
	r := paper(study.Settings{Seed: 1, Seeds: 1, Small: true, Trace: workload})
	if _, err := r.Write(t.TempDir()); err != nil {
		t.Fatal(err)
	}
	return Results{r, t}
}

// At returns a value that must be there.
func (r Results) At(figure, series string, x float64) float64 {
	r.t.Helper()
	v, ok := r.Figure(figure).At(series, x)
	if !ok {
		r.t.Fatalf("%s has no %q at %g", figure, series, x)
	}
	return v.Mean
}

// Rising checks that at x each series lies above the one before.
func (r Results) Rising(figure string, x float64, series ...string) {
	r.t.Helper()
	for i, name := range series[1:] {
		if low, high := r.At(figure, series[i], x), r.At(figure, name, x); low >= high {
			r.t.Errorf("%s at %g: %s has %g, and %s %g", figure, x, series[i], low, name, high)
		}
	}
}

// RisingAlong checks that a series is higher at each x than at the one before.
func (r Results) RisingAlong(figure, series string, xs ...float64) {
	r.t.Helper()
	for i, x := range xs[1:] {
		if low, high := r.At(figure, series, xs[i]), r.At(figure, series, x); low >= high {
			r.t.Errorf("%s, %s: %g at %g, and %g at %g", figure, series, low, xs[i], high, x)
		}
	}
}
