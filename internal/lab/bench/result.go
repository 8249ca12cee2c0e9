package bench

import (
	"time"

	"github.com/pcache/pcache/internal/lab/origin"
	"github.com/pcache/pcache/internal/lab/replay"
	"github.com/pcache/pcache/internal/lab/report"
)

// Result is one work's outcome. Each value is a mean over the rounds, with their standard deviation.
type Result struct {
	Work   string  `json:"work"`
	Title  string  `json:"title"`
	Sides  []Side  `json:"sides"`
	Checks []Check `json:"checks"`
}

// Side is one contender's figures. CPU and memory are those of all its processes.
type Side struct {
	Name       string       `json:"name"`
	Rate       report.Value `json:"requests_per_cpu_second"`
	ByteRate   report.Value `json:"bytes_per_cpu_second"`
	Throughput report.Value `json:"bytes_per_second"`
	CPU        report.Value `json:"cpu_seconds"`
	HitRatio   report.Value `json:"hit_ratio"`
	P50        report.Value `json:"p50_ms"`
	P99        report.Value `json:"p99_ms"`
	// RSS and PSS are the largest at the end of a round, or 0 if unknown.
	RSS int64 `json:"rss_bytes"`
	PSS int64 `json:"pss_bytes"`
}

// Check compares a side with its target.
type Check struct {
	Figure string `json:"figure"`
	Side   string `json:"side"`
	// Against, if set, is the side to which Value is a ratio.
	Against string       `json:"against,omitempty"`
	Value   report.Value `json:"value"`
	// Target and Met are unset for a figure that is only reported.
	Target string `json:"target,omitempty"`
	Met    *bool  `json:"met,omitempty"`
}

// tally is what a load got done.
type tally struct {
	requests, bytes int64
	// fetches and fetchedBytes are the origin's counts meanwhile.
	fetches, fetchedBytes int64
	elapsed               time.Duration
	latency               replay.Latency
}

func (t *tally) countOrigin(before, after origin.Stats) {
	t.fetches, t.fetchedBytes = after.Requests-before.Requests, after.Bytes-before.Bytes
}

// sample is one side's round.
type sample struct {
	tally
	usage
}

// samples holds the rounds by the side's name.
type samples map[string][]sample

func (w work) result(taken samples) Result {
	r := Result{Work: w.name, Title: w.title, Checks: []Check{}}
	for _, s := range w.sides {
		r.Sides = append(r.Sides, summarise(s.name, taken[s.name]))
	}
	for _, g := range w.goals {
		if c, ok := g.check(taken); ok {
			r.Checks = append(r.Checks, c)
		}
	}
	return r
}

func summarise(name string, rounds []sample) Side {
	side := Side{
		Name: name, Rate: rate.over(rounds), ByteRate: byteRate.over(rounds), Throughput: throughput.over(rounds),
		CPU: cpuSeconds.over(rounds), HitRatio: hitRatio.over(rounds), P50: medianMillis.over(rounds), P99: p99.over(rounds),
	}
	for _, s := range rounds {
		side.RSS, side.PSS = max(side.RSS, s.rss), max(side.PSS, s.pss)
	}
	return side
}
