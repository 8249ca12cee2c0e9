package replay

import (
	"fmt"
	"sync"
	"time"
)

// maxProblems is how many wrong requests a report names, and how many failed ones.
const maxProblems = 5

// Report is the outcome of a replay.
type Report struct {
	Requests int `json:"requests"`
	// URLs counts the distinct ones among them: what a perfect cold cache fetches.
	URLs int `json:"urls"`
	// Wrong counts complete responses with other bytes than the object's.
	Wrong int `json:"wrong"`
	// Failed counts errors, timeouts, statuses other than 200 and broken bodies.
	Failed int `json:"failed"`
	// Bytes sums the right bodies.
	Bytes int64 `json:"bytes"`

	// OriginFetches and OriginBytes are the origin's own counts for this replay.
	OriginFetches int64 `json:"origin_fetches"`
	OriginBytes   int64 `json:"origin_bytes"`
	// HitRatio is right answers less origin fetches, as a share of all requests.
	HitRatio     float64 `json:"hit_ratio"`
	ByteHitRatio float64 `json:"byte_hit_ratio"`

	Seconds  float64   `json:"seconds"`
	Ended    time.Time `json:"ended"`
	Latency  Latency   `json:"latency_ms"`
	Problems []Problem `json:"problems"`
}

// Kind says how a request went badly.
type Kind string

// The kinds of Problem, as counted by Report.Wrong and Report.Failed.
const (
	Wrong  Kind = "wrong"
	Failed Kind = "failed"
)

// Problem is one wrong or failed request.
type Problem struct {
	Kind Kind `json:"kind"`
	// Request is its place in the trace, from 1.
	Request int    `json:"request"`
	Proxy   string `json:"proxy"`
	URL     string `json:"url"`
	Reason  string `json:"reason"`
}

func (p Problem) String() string {
	return fmt.Sprintf("%s: request %d, %s through %s: %s", p.Kind, p.Request, p.URL, p.Proxy, p.Reason)
}

// Err returns nil if every request was answered rightly, and otherwise names
// the first problems.
func (r Report) Err() error {
	if r.Wrong+r.Failed == 0 {
		return nil
	}
	named := ""
	for _, problem := range r.Problems {
		named += "\n  " + problem.String()
	}
	return fmt.Errorf("%d wrong and %d failed of %d requests%s", r.Wrong, r.Failed, r.Requests, named)
}

// addOrigin credits only right answers, or a dead proxy would score a perfect hit ratio.
func (r *Report) addOrigin(fetches, bytes int64) {
	r.OriginFetches, r.OriginBytes = fetches, bytes
	r.HitRatio = share(int64(r.Requests-r.Wrong-r.Failed)-fetches, int64(r.Requests))
	r.ByteHitRatio = share(r.Bytes-bytes, r.Bytes)
}

func share(part, whole int64) float64 {
	if part <= 0 {
		return 0
	}
	return float64(part) / float64(whole)
}

// tally gathers outcomes from concurrent requests.
type tally struct {
	mu        sync.Mutex
	counts    Report
	seen      []bool
	latencies Histogram
}

func newTally(objects int) *tally {
	return &tally{seen: make([]bool, objects), counts: Report{Problems: []Problem{}}}
}

func (t *tally) addGood(object int, size int64, latency time.Duration) {
	t.mu.Lock()
	defer t.mu.Unlock()
	t.count(object)
	t.counts.Bytes += size
	t.latencies.Add(latency)
}

func (t *tally) addProblem(object int, p Problem) {
	t.mu.Lock()
	defer t.mu.Unlock()
	t.count(object)
	ofKind := &t.counts.Failed
	if p.Kind == Wrong {
		ofKind = &t.counts.Wrong
	}
	if *ofKind++; *ofKind <= maxProblems {
		t.counts.Problems = append(t.counts.Problems, p)
	}
}

func (t *tally) count(object int) {
	t.counts.Requests++
	if !t.seen[object] {
		t.seen[object] = true
		t.counts.URLs++
	}
}

func (t *tally) report(elapsed time.Duration) Report {
	t.mu.Lock()
	defer t.mu.Unlock()
	r := t.counts
	r.Seconds, r.Ended = elapsed.Seconds(), time.Now()
	r.Latency = t.latencies.Summary()
	return r
}
