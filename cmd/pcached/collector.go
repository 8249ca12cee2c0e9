package main

import (
	"context"
	"os"
	"runtime/debug"
	"runtime/metrics"
	"time"
)

// paceCollector keeps garbage in proportion to the work, not to the cache. By
// default Go lets the heap double, so a full --memory would take twice its size.
func paceCollector(ctx context.Context) {
	if os.Getenv("GOGC") != "" {
		return
	}
	const headroom, leastPercent, mostPercent = 24 << 20, 25, 100
	live := []metrics.Sample{{Name: "/gc/heap/live:bytes"}}
	ticker := time.NewTicker(time.Second)
	defer ticker.Stop()
	for percent := uint64(mostPercent); ; {
		select {
		case <-ctx.Done():
			return
		case <-ticker.C:
		}
		metrics.Read(live)
		if next := min(max(100*headroom/(live[0].Value.Uint64()+1), leastPercent), mostPercent); next != percent {
			percent = next
			debug.SetGCPercent(int(percent))
		}
	}
}
