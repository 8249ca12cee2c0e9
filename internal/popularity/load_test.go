package popularity

import (
	"math"
	"testing"
)

func TestBusyIsRelativeToWeightAndToTheMean(t *testing.T) {
	for name, test := range map[string]struct {
		weight  float64
		answers int
		peers   float32
		busy    bool
	}{
		"twice the others":                {1, 200, 100, true},
		"as much as the others":           {1, 100, 100, false},
		"twice, at four times the weight": {4, 200, 100, false},
		"too few to tell":                 {1, 5, 0, false},
		"a peer's nonsense":               {1, 200, float32(math.NaN()), false},
	} {
		load := NewLoad(test.weight)
		for range test.answers {
			load.Count()
		}
		load.Hear("a", &test.peers)
		load.Hear("b", &test.peers)
		load.Hear("of weight 0", NewLoad(0).Tell())
		if load.Step(); isBusy(load) != test.busy {
			t.Errorf("%s: busy is %t", name, !test.busy)
		}
	}
}

func isBusy(l *Load) bool {
	_, busy := l.Busy()
	return busy
}

func TestLoadFadesAndSilentPeersAreForgotten(t *testing.T) {
	load := NewLoad(2)
	for range 400 {
		load.Count()
	}
	load.Hear("a", new(float32(1000)))
	if load.Refer("a", 0.5); load.Of("a") != 1002 {
		t.Errorf("after a referral: %v", load.Of("a"))
	}
	for range loadHalfLife {
		load.Step()
	}
	if own := float64(*load.Tell()); math.Abs(own-100) > 1e-3 || math.Abs(load.Of("a")-own) > 1e-3 {
		t.Errorf("own %v, the peer's %v", own, load.Of("a"))
	}
}
