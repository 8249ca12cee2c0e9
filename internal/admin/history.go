package admin

import (
	"context"
	"sync"
	"time"

	"github.com/pcache/pcache/internal/metrics"
)

const (
	samplePeriod = 5 * time.Second
	// maxSpan is how far back the history reaches.
	maxSpan = time.Hour
	// steps is how many parts a span is cut into.
	steps = 60
	// keptSamples has room for the step that began before the longest span.
	keptSamples = int((maxSpan + maxSpan/steps) / samplePeriod)
)

// Sample is the node's counters at one moment. They start at zero with the node.
type Sample struct {
	// Seconds is the time since the start.
	Seconds float64 `json:"seconds"`
	// Requests leaves out tunnels and errors, which no cache could have answered.
	Requests float64 `json:"requests"`
	Hits     float64 `json:"hits"`
	// SavedBytes went to clients from stored bodies, and OriginBytes came from origins.
	SavedBytes  float64 `json:"saved_bytes"`
	OriginBytes float64 `json:"origin_bytes"`
}

// History remembers the counters of the last hour, so that a newly opened dashboard can draw its charts.
type History struct {
	metrics *metrics.Metrics
	started time.Time

	mu sync.Mutex
	// samples is a ring buffer, whose first sample is all zeros. taken counts the samples so far.
	samples [keptSamples]Sample
	taken   int
}

// NewHistory returns a history that begins now.
func NewHistory(m *metrics.Metrics) *History {
	return &History{metrics: m, started: time.Now(), taken: 1}
}

// Run takes samples until ctx ends.
func (h *History) Run(ctx context.Context) {
	ticker := time.NewTicker(samplePeriod)
	defer ticker.Stop()
	for {
		select {
		case <-ctx.Done():
			return
		case <-ticker.C:
		}
		h.mu.Lock()
		h.samples[h.taken%keptSamples] = h.read()
		h.taken++
		h.mu.Unlock()
	}
}

func (h *History) read() Sample {
	m := h.metrics
	hits := metrics.Count(m.Requests[metrics.LocalHit], m.Requests[metrics.PeerHit])
	return Sample{
		Seconds: time.Since(h.started).Seconds(), Hits: hits,
		Requests:    hits + metrics.Count(m.Requests[metrics.Revalidated], m.Requests[metrics.Miss], m.Requests[metrics.Bypass]),
		SavedBytes:  metrics.Count(m.ResponseBytes[metrics.LocalHit], m.ResponseBytes[metrics.PeerHit], m.ResponseBytes[metrics.Revalidated]),
		OriginBytes: metrics.Count(m.OriginBytes),
	}
}

// over returns evenly spaced samples of the last span, oldest first, followed by the current counters.
func (h *History) over(span time.Duration) []Sample {
	stride := max(int(span/steps/samplePeriod), 1)
	h.mu.Lock()
	defer h.mu.Unlock()
	// Steps begin at multiples of the stride, so that a chart's earlier points do not move when it is redrawn.
	oldest := max(h.taken-1-int(span/samplePeriod), 0) / stride * stride
	var samples []Sample
	for i := oldest; i < h.taken; i += stride {
		samples = append(samples, h.samples[i%keptSamples])
	}
	return append(samples, h.read())
}
