package squareroot

import (
	"math"
	"slices"
	"testing"

	"github.com/pcache/pcache/internal/lab/study"
	"github.com/pcache/pcache/internal/lab/trace"
)

var small = study.Settings{Seed: 1, Seeds: 2, Small: true}

func TestPaper(t *testing.T) {
	s := small
	var err error
	if s.Trace, err = trace.Zipf(1, 200, 5000, 1); err != nil {
		t.Fatal(err)
	}
	r := Paper(s)
	if _, err := r.Write(t.TempDir()); err != nil {
		t.Fatal(err)
	}
	type point struct {
		series string
		x      float64
	}
	at := func(figure string, p point) float64 {
		v, ok := r.Figure(figure).At(p.series, p.x)
		if !ok {
			t.Fatalf("%s has no %v", figure, p)
		}
		return v.Mean
	}

	q := zipf(100, 1)
	for series, theorem := range map[string]float64{"Uniform": 25, "Proportional": 25, "Square-root": optimum(q) / 4} {
		if got := at("expected-search-size", point{series, 100}); math.Abs(got/theorem-1) > 0.1 {
			t.Errorf("%s: a search takes %v probes, and %v by the theorem", series, got, theorem)
		}
	}
	for _, c := range []struct {
		figure    string
		ascending []point
	}{
		{"between", []point{{"Simulated", 0.5}, {"Simulated", 0}, {"Simulated", -0.25}}},
		{"between", []point{{"Simulated", 0.5}, {"Simulated", 1}, {"Simulated", 1.25}}},
		{"gain", []point{{"w = 0.5", 30}, {"w = 1", 30}, {"w = 1.5", 30}, {"w = 2", 30}}},
		{"web-expected", []point{{"Square-root", 50}, {"Uniform", 50}}},
		{"web-maximum", []point{{"Uniform", 50}, {"Square-root", 50}, {"Proportional", 50}}},
		{"lower-bound", []point{{"Proportional*", 0.8}, {"Proportional*", 0}}},
		{"insoluble", []point{{"100% soluble", 0}, {"100% soluble", 1}}},
		{"insoluble", []point{{"0% soluble", 1}, {"0% soluble", 0}}},
		{"upper-bound", []point{{"Square-root*", 20}, {"Proportional*", 20}, {"Uniform", 20}}},
		{"hybrid", []point{{"Expected", 1}, {"Expected", 600}}},
		{"hybrid", []point{{"Maximum", 600}, {"Maximum", 1}}},
	} {
		for i, p := range c.ascending[1:] {
			if low, high := at(c.figure, c.ascending[i]), at(c.figure, p); low >= high {
				t.Errorf("%s: %v is %v, not below %v at %v", c.figure, c.ascending[i], low, p, high)
			}
		}
	}
}

func TestAlgorithmsReachTheirAllocation(t *testing.T) {
	for _, c := range []struct {
		algorithm algorithm
		want      strategy
	}{{pathReplication, squareRoot}, {siblingMemory, squareRoot}, {probeMemory, squareRoot}, {fixedNumber, proportional}} {
		sc := manyItems(small, c.algorithm, 1)
		if got := sc.settle(1).shares.exponent(sc.rates); math.Abs(got-c.want.exponent) > 0.15 {
			t.Errorf("%s: shares follow the power %v of the rates, want %s", c.algorithm.name, got, c.want.name)
		}
	}
}

func TestDelayUnsettlesPathReplicationMore(t *testing.T) {
	path := distance(oneItem(small, pathReplication, 25, 5).run(1), 100, 600)
	sibling := distance(oneItem(small, siblingMemory, 25, 5).run(1), 100, 600)
	if sibling >= path {
		t.Errorf("sibling-number memory strays by %v%%, and path replication by %v%%", sibling, path)
	}
}

func TestASeedRepeats(t *testing.T) {
	sc := manyItems(small, probeMemory, 1)
	if first := sc.settle(1).shares; !slices.Equal(first, sc.settle(1).shares) || slices.Equal(first, sc.settle(2).shares) {
		t.Error("a run does not depend on its seed alone")
	}
}
