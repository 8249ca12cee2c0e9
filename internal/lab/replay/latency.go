package replay

import (
	"math"
	"time"
)

// Latency is the time to a right answer's last byte, in milliseconds, within 1%.
type Latency struct {
	P50 float64 `json:"p50"`
	P90 float64 `json:"p90"`
	P99 float64 `json:"p99"`
	Max float64 `json:"max"`
}

// growth is the ratio between neighbouring buckets.
const growth = 1.01

// Histogram keeps percentiles in constant memory. Bucket i ends at growth^i
// microseconds, and the last lies beyond a day.
type Histogram struct {
	buckets [2560]int
	count   int
	longest time.Duration
}

// Add counts one answer.
func (h *Histogram) Add(d time.Duration) {
	i := int(math.Ceil(math.Log(float64(max(d.Microseconds(), 1))) / math.Log(growth)))
	h.buckets[min(i, len(h.buckets)-1)]++
	h.count++
	h.longest = max(h.longest, d)
}

// Summary returns the percentiles so far.
func (h *Histogram) Summary() Latency {
	return Latency{h.quantile(0.5), h.quantile(0.9), h.quantile(0.99), h.quantile(1)}
}

func (h *Histogram) quantile(q float64) float64 {
	remaining := int(math.Ceil(q * float64(h.count)))
	for i, n := range h.buckets[:] {
		if remaining -= n; remaining <= 0 {
			return min(math.Round(math.Pow(growth, float64(i))), float64(h.longest.Microseconds())) / 1000
		}
	}
	return 0
}
