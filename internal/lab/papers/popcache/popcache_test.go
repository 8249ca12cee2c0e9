package popcache

import (
	"testing"

	"github.com/pcache/pcache/internal/lab/study/studytest"
)

func TestOrderings(t *testing.T) {
	r := studytest.Run(t, Paper)
	const ours, squirrel = "PoPCache, N = 400", "Squirrel, N = 400"
	r.Rising("max-perf-chord", 16, "PoPCache", "Random")
	r.Rising("max-perf-chord", 16, "PoPCache", "Beehive")
	r.Rising("min-cost-chord", 2, "PoPCache", "Random")
	r.Rising("min-cost-sizes", 2, "N = 80", "N = 800")
	r.RisingAlong("hit-ratio", ours, 1, 5, 100)
	r.RisingAlong("bandwidth", ours, 100, 5, 1)
	r.Rising("latency", 100, ours, squirrel)
	r.Rising("failures", 60, squirrel, ours)
	r.Rising("burst", 0.8, "PoPCache's threshold", "No relief")
	r.Rising("burst", 0.8, "The daemon's arrival times", "No relief")
}
