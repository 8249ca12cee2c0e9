package main

import "testing"

func TestGarbageStaysWithinItsAllowance(t *testing.T) {
	for live := uint64(1 << 20); live < 1<<30; live += 1 << 20 {
		if garbage := live * uint64(garbagePercent(live)) / 100; garbage > max(24<<20, live/4) || garbage < live/4 {
			t.Fatalf("%d bytes of garbage beside %d", garbage, live)
		}
	}
}
