package replay

import (
	"context"
	"time"
)

const (
	minRate = 0.001
	// maxBacklog is how much lost time a pacer makes up for: enough for late
	// timers, too little for a stall to end in a flood.
	maxBacklog = 100 * time.Millisecond
)

// pacer spaces requests evenly.
type pacer struct {
	gap  time.Duration
	next time.Time
}

func newPacer(rate float64, start time.Time) *pacer {
	if rate == 0 {
		return &pacer{next: start}
	}
	return &pacer{gap: time.Duration(float64(time.Second) / rate), next: start}
}

// delay books the next turn, and returns how long from now it is.
func (p *pacer) delay(now time.Time) time.Duration {
	wait := max(p.next.Sub(now), -maxBacklog)
	p.next = now.Add(wait + p.gap)
	return max(wait, 0)
}

// Sleep returns early, with an error, if ctx ends.
func Sleep(ctx context.Context, d time.Duration) error {
	if d > 0 {
		select {
		case <-time.After(d):
		case <-ctx.Done():
		}
	}
	return ctx.Err()
}
