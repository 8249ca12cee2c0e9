package admin

import (
	"testing"
	"testing/synctest"
	"time"

	"github.com/pcache/pcache/internal/metrics"
)

func TestHistoryCoversItsSpanInOrder(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		m := metrics.New()
		h := NewHistory(m)
		go h.Run(t.Context())
		for range 2 * keptSamples {
			for _, span := range []time.Duration{time.Second, 5 * time.Minute, 59 * time.Minute, maxSpan} {
				samples := h.over(span)
				first, now := samples[0], samples[len(samples)-1]
				if len(samples) < 2 || len(samples) > 2*steps+2 || now.Seconds-first.Seconds < min(span.Truncate(samplePeriod).Seconds(), now.Seconds) {
					t.Fatalf("%v: %d samples from %v to %v", span, len(samples), first, now)
				}
				for i, sample := range samples {
					if sample.Hits != sample.Seconds/samplePeriod.Seconds() || i > 0 && sample.Seconds < samples[i-1].Seconds {
						t.Fatalf("%v: sample %d is wrong in %v", span, i, samples)
					}
				}
			}
			m.Requests[metrics.PeerHit].Inc()
			time.Sleep(samplePeriod) // on the bubble's clock
			synctest.Wait()
		}
	})
}
