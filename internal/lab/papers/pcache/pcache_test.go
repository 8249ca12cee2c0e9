package pcache

import (
	"testing"

	"github.com/pcache/pcache/internal/lab/report"
	"github.com/pcache/pcache/internal/lab/study"
	"github.com/pcache/pcache/internal/lab/study/studytest"
)

func TestOrderings(t *testing.T) {
	r := studytest.Run(t, Paper)
	const ours = "Acceleration nodes"
	for overlay, target := range map[string]float64{"chord": 3, "symphony": 4, "pastry": 1.5, "kademlia": 1.25} {
		for _, thousands := range []float64{4, 8, 16, 40} {
			r.Rising("max-perf-"+overlay, thousands, ours, "CFS", "PAST")
		}
		r.Rising("min-cost-"+overlay, target, ours, "PAST")
		r.RisingAlong("load-"+overlay, ours, 40, 0)
	}
	for _, s := range r.Figure("entropy").Series {
		for i, p := range s.Points[1:] {
			if p.X <= s.Points[i].X || p.Mean < s.Points[i].Mean {
				t.Errorf("%s: hops do not rise with entropy: %v", s.Name, s.Points)
			}
		}
	}
	r.Rising("online", 10, "Known", "Estimated")
	r.RisingAlong("online", "Estimated", 10, 0)
	r.Rising("virtual", 160, "Four for each unit", "One node each")
}

func TestDividingByCostIsRight(t *testing.T) {
	studytest.Run(t, func(s study.Settings) report.Report {
		for i := range s.Trace.Objects {
			s.Trace.Objects[i].Size = 1 << (10 + i%10)
		}
		return report.Report{Figures: []report.Figure{costFactor(s, 400)}}
	}).Rising("cost", 10, "Divided, as corrected", "No factor", "Multiplied, as printed")
}
