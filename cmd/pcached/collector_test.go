package main

import (
	"testing"
	"time"
)

func TestGarbageFollowsTheWork(t *testing.T) {
	for name, c := range map[string]struct {
		cycle time.Duration
		live  uint64
		want  int
	}{
		"idle":            {time.Minute, 4 << 20, 100},
		"busy":            {420 * time.Millisecond, 4 << 20, 225},
		"very busy":       {time.Millisecond, 1 << 20, 600},
		"a full store":    {time.Millisecond, 256 << 20, 25},
		"a half-full one": {time.Minute, 40 << 20, 50},
	} {
		if got := nextPercent(usualPercent, c.cycle, c.live, leastHeadroom); got != c.want {
			t.Errorf("%s: got %d, want %d", name, got, c.want)
		}
	}
}
