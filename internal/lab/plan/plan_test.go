package plan

import (
	"testing"

	"github.com/pcache/pcache/internal/lab/sim"
)

func TestTheSmallestStoreThatHoldsTheLogIsChosen(t *testing.T) {
	workload := sim.Zipf(0.8, 1000, 10000, 1) // under 8 MiB of distinct bytes
	p := Make(Question{Trace: workload, Nodes: 10, Stores: []int64{128 << 10, 4 << 20, 16 << 20}, Budgets: []float64{0}, Rate: 50, Seed: 1, Progress: func(int, int) {}})
	best := 1 - float64(len(workload.Objects))/10000
	if small := p.Options[0]; small.HitRatio > best-0.2 || small.SavedBytes >= p.Chosen.SavedBytes {
		t.Errorf("a small store gives %+v", small)
	}
	if p.Flags != "--disk 4MiB --policy off" || p.Chosen.HitRatio < best-nearRatio || p.Chosen.HitRatio > best+1e-9 {
		t.Errorf("%s gives %+v, where the best is %g", p.Flags, p.Chosen, best)
	}
}

func TestReplicasAreChosenOnlyForAGain(t *testing.T) {
	for name, c := range map[string]struct {
		with Option
		want float64
	}{
		"next to none":        {Option{HitRatio: 0.8, MeanHops: 0.99, MaxOverMean: 2.9}, 0},
		"fewer hops":          {Option{HitRatio: 0.8, MeanHops: 0.9, MaxOverMean: 3}, 25},
		"less load":           {Option{HitRatio: 0.8, MeanHops: 1, MaxOverMean: 2}, 25},
		"at the cost of hits": {Option{HitRatio: 0.7, MeanHops: 0.5, MaxOverMean: 1}, 0},
	} {
		c.with.Budget = 25
		if got := choose([]Option{{HitRatio: 0.8, MeanHops: 1, MaxOverMean: 3}, c.with}); got.Budget != c.want {
			t.Errorf("%s: chose %+v", name, got)
		}
	}
}
