package main

import (
	"os"
	"runtime"
	"runtime/debug"
	"runtime/metrics"
	"time"
)

// paceCollector keeps garbage in proportion to the work, not to the cache. By
// default Go lets the heap double, so a full --memory would take twice its size,
// and an empty one be collected a hundred times a second under load.
// It runs again after each collection, and so never wakes an idle node.
func paceCollector(memory int64) {
	if os.Getenv("GOGC") != "" {
		return
	}
	headroom := uint64(max(leastHeadroom, memory/4)) // what a full store's garbage takes anyway
	var pace func(last pacing)
	pace = func(last pacing) {
		live := []metrics.Sample{{Name: "/gc/heap/live:bytes"}}
		metrics.Read(live)
		next := pacing{nextPercent(last.percent, time.Since(last.at), live[0].Value.Uint64(), headroom), time.Now()}
		if next.percent != last.percent {
			debug.SetGCPercent(next.percent)
		}
		runtime.AddCleanup(new(*byte), pace, next)
	}
	pace(pacing{percent: usualPercent})
}

type pacing struct {
	percent int
	at      time.Time
}

const usualPercent, leastHeadroom = 100, 24 << 20

// nextPercent aims at one collection a second, with garbage of at most headroom, or else a quarter of the live heap.
func nextPercent(percent int, cycle time.Duration, live, headroom uint64) int {
	const leastPercent, step, aim = 25, 25, time.Second
	const leastHeap = 4 << 20 // to which Go applies the percentage however little is live
	wanted := max(float64(percent)*float64(aim)/float64(cycle+1), usualPercent)
	// In steps, since each change stops the world.
	return max(int(min(wanted, 100*float64(headroom)/float64(max(live, leastHeap))))/step*step, leastPercent)
}
