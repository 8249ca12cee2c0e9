package main

import (
	"os"
	"runtime"
	"runtime/debug"
	"runtime/metrics"
)

// limitGarbage keeps a full --memory from taking twice its size, as Go would let it.
// It runs again after each collection, and so never wakes an idle node.
func limitGarbage() {
	if os.Getenv("GOGC") != "" {
		return
	}
	var adjust func(last int)
	adjust = func(last int) {
		live := []metrics.Sample{{Name: "/gc/heap/live:bytes"}}
		metrics.Read(live)
		percent := garbagePercent(live[0].Value.Uint64())
		if percent != last { // each change stops the world
			debug.SetGCPercent(percent)
		}
		runtime.AddCleanup(new(*byte), adjust, percent)
	}
	adjust(100)
}

// garbagePercent allows 24 MiB of garbage, or a quarter of the live heap if that is more.
func garbagePercent(live uint64) int {
	const allowed = 24 << 20
	switch {
	case live <= allowed:
		return 100
	case live <= 2*allowed:
		return 50
	}
	return 25
}
