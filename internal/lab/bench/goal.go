package bench

import (
	"cmp"
	"fmt"
	"slices"

	"github.com/pcache/pcache/internal/lab/report"
)

// figure is a number that can be read off a sample.
type figure struct {
	name string
	of   func(sample) float64
}

var (
	rate         = figure{"requests per CPU-second", func(s sample) float64 { return float64(s.requests) / s.cpu.Seconds() }}
	cost         = figure{"CPU per request", func(s sample) float64 { return s.cpu.Seconds() / float64(s.requests) }}
	cpuSeconds   = figure{"CPU-seconds", func(s sample) float64 { return s.cpu.Seconds() }}
	byteRate     = figure{"bytes per CPU-second", func(s sample) float64 { return float64(s.bytes) / s.cpu.Seconds() }}
	throughput   = figure{"bytes per second", func(s sample) float64 { return float64(s.bytes) / s.elapsed.Seconds() }}
	seconds      = figure{"seconds", func(s sample) float64 { return s.elapsed.Seconds() }}
	medianMillis = figure{"median in ms", func(s sample) float64 { return s.latency.P50 }}
	p99          = figure{"p99", func(s sample) float64 { return s.latency.P99 }}
	hitRatio     = figure{"hit ratio", func(s sample) float64 { return float64(max(s.requests-s.fetches, 0)) / float64(s.requests) }}
)

func (f figure) over(rounds []sample) report.Value {
	values := make([]float64, len(rounds))
	for i, s := range rounds {
		values[i] = f.of(s)
	}
	return report.Over(values...)
}

// ratio divides round by round, since only figures taken together compare.
// A round with nothing to divide by is left out.
func (f figure) ratio(ours, theirs []sample) (_ report.Value, ok bool) {
	var ratios []float64
	for i := range theirs {
		if divisor := f.of(theirs[i]); divisor > 0 {
			ratios = append(ratios, f.of(ours[i])/divisor)
		}
	}
	return report.Over(ratios...), len(ratios) > 0
}

// bound is what a mean must reach.
type bound struct {
	text  string
	holds func(float64) bool
}

func atLeast(limit float64) *bound {
	// The mean of equal ratios can round to just under them.
	return &bound{fmt.Sprint("at least ", limit), func(x float64) bool { return x >= limit-1e-9 }}
}

func atMost(limit float64) *bound {
	return &bound{fmt.Sprint("at most ", limit), func(x float64) bool { return x <= limit }}
}

func below(limit float64) *bound {
	return &bound{fmt.Sprint("under ", limit), func(x float64) bool { return x < limit }}
}

// goal holds a side's figure to a bound: as a ratio to the fastest of the
// rivals, or by itself if there are none. Without a bound it is only reported.
type goal struct {
	figure figure
	side   string
	rivals []string
	bound  *bound
}

// check is not ok if the sides that it needs were left out of the run.
func (g goal) check(taken samples) (c Check, ok bool) {
	ours := taken[g.side]
	if ours == nil {
		return c, false
	}
	c = Check{Figure: g.figure.name, Side: g.side, Value: g.figure.over(ours)}
	if g.rivals != nil {
		c.Against = slices.MaxFunc(g.rivals, func(a, b string) int {
			return cmp.Compare(rate.over(taken[a]).Mean, rate.over(taken[b]).Mean)
		})
		if c.Value, ok = g.figure.ratio(ours, taken[c.Against]); !ok {
			return c, false
		}
	}
	if g.bound != nil {
		c.Target, c.Met = g.bound.text, new(g.bound.holds(c.Value.Mean))
	}
	return c, true
}
