package main

import (
	"os"
	"runtime"
	"runtime/debug"
	"runtime/metrics"
)

// paceCollector keeps garbage in proportion to the work, not to the cache. By
// default Go lets the heap double, so a full --memory would take twice its size.
// It runs again after each collection, and so never wakes an idle node.
func paceCollector() {
	if os.Getenv("GOGC") != "" {
		return
	}
	const headroom, leastPercent, mostPercent = 24 << 20, 25, 100
	var pace func(percent uint64)
	pace = func(percent uint64) {
		live := []metrics.Sample{{Name: "/gc/heap/live:bytes"}}
		metrics.Read(live)
		next := min(max(100*headroom/(live[0].Value.Uint64()+1), leastPercent), mostPercent)
		if next != percent {
			debug.SetGCPercent(int(next))
		}
		runtime.AddCleanup(new(*byte), pace, next)
	}
	pace(mostPercent)
}
