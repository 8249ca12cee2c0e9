package pring

import (
	"math"
	"testing"

	"github.com/pcache/pcache/internal/lab/study/studytest"
)

func TestOrderings(t *testing.T) {
	r := studytest.Run(t, Paper)
	r.RisingAlong("gamma", "N = 512", 0.2, 0)
	r.RisingAlong("gamma", "N = 512", 0.2, 0.05)
	r.Rising("alpha", 0.95, "γ of equation 14", "γ = 0, Symphony")
	r.Rising("alpha", 0.55, "γ of equation 14", "γ = 1")
	r.RisingAlong("alpha", "γ of equation 14", 2.15, 1.15, 0.55)
	r.RisingAlong("nodes", "γ of equation 14", 128, 256)
	r.RisingAlong("load", "PRing with PCache", 0, 10)
}

func TestEquation14(t *testing.T) {
	for nodes, want := range map[int]float64{2048: 0.147, 8192: 0.130} {
		if got := optimalGamma(nodes, 0.95); math.Abs(got-want) > 0.001 {
			t.Errorf("N = %d: got %g, want %g", nodes, got, want)
		}
	}
}

func TestEveryGammaSpendsTheSameLinks(t *testing.T) {
	const nodes = 512
	for _, gamma := range []float64{0, 0.15, 0.5} {
		links := -nodes // the short ones
		for _, table := range lookups(nodes, 0.95, gamma, 1).Overlay.Tables {
			links += len(table)
		}
		if want := nodes * math.Log(nodes); math.Abs(float64(links)-want) > 0.02*want {
			t.Errorf("γ = %g has %d links, not %.0f", gamma, links, want)
		}
	}
}
