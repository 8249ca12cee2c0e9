package popularity

import (
	"fmt"
	"math"
	"math/rand/v2"
	"slices"
	"testing"

	"github.com/pcache/pcache/internal/keyspace"
)

func TestRateFollowsDemandAndForgetsIt(t *testing.T) {
	var r Rate
	for range 50 {
		r.Add(10)
		r.Advance()
	}
	if math.Abs(r.PerInterval()-10) > 0.01 || r.Demand() != 10*Window {
		t.Errorf("steady: rate %v, demand %d", r.PerInterval(), r.Demand())
	}
	for range Window {
		r.Advance()
	}
	if r.PerInterval() > 1 || r.Demand() != 0 {
		t.Errorf("idle: rate %v, demand %d", r.PerInterval(), r.Demand())
	}
}

func TestBurstIsToldAtEachDoubling(t *testing.T) {
	var cold Rate
	var alarms []int
	steady := Inherit(50)
	for i := 1; i <= 50; i++ {
		cold.Add(1)
		if cold.Burst(0.1) {
			alarms = append(alarms, i)
		}
		if steady.Add(1); steady.Burst(float64(i) / 50) {
			t.Errorf("request %d of steady traffic is a burst", i)
		}
	}
	if !slices.Equal(alarms, []int{6, 12, 24, 48}) || cold.PerInterval() != 50 {
		t.Errorf("alarms at %v, rate %v", alarms, cold.PerInterval())
	}
}

func TestNoNumberFromAPeerSpoilsARate(t *testing.T) {
	for _, told := range []float64{math.NaN(), math.Inf(1), math.Inf(-1), -1, 1e30} {
		r := Inherit(told)
		r.Add(math.MaxUint32)
		r.Add(math.MaxUint32)
		r.Advance()
		if rate := r.PerInterval(); !(rate > 0 && rate <= maxCount) || r.Demand() < maxCount || r.Demand() > 2*maxCount {
			t.Errorf("%v: rate %v, demand %d", told, rate, r.Demand())
		}
	}
}

func TestEntropyAndMeans(t *testing.T) {
	var totals Totals
	if totals.Entropy() != 0 || totals.MeanCost() != 0 || totals.MeanHops() != 0 {
		t.Error("an idle cluster has means")
	}
	for _, rate := range []float64{0.5, 0.25, 0.25, 0} {
		totals.CountObject(rate, 8)
	}
	if math.Abs(totals.Entropy()-1.5) > 1e-9 || totals.MeanCost() != 8 || totals.Objects != 3 {
		t.Errorf("entropy %v of %+v", totals.Entropy(), totals)
	}
}

func TestValid(t *testing.T) {
	for totals, want := range map[*Totals]bool{
		{Nodes: 1, RateLog: -1}:                  true,
		{}:                                       false,
		{Nodes: 1e9}:                             false,
		{Nodes: 1, Rate: -1}:                     false,
		{Nodes: 1, RateLog: math.NaN()}:          false,
		{Nodes: 1, Budget: math.Inf(1)}:          false,
		{Nodes: 1, Spending: [Rungs]float32{-1}}: false,
	} {
		if totals.Valid() != want {
			t.Errorf("%+v: want %t", totals, want)
		}
	}
}

func TestCensusSumsExactlyAsNodesLeave(t *testing.T) {
	type node struct {
		Census
		key keyspace.Key
	}
	random := rand.New(rand.NewPCG(1, 2))
	for trial := range 10 {
		nodes := make([]*node, 1+random.IntN(40))
		for i := range nodes {
			nodes[i] = &node{key: keyspace.Of(fmt.Sprint(trial, "-", i))}
			nodes[i].Own = Totals{Nodes: 1, Rate: float64(random.IntN(1000)), Spending: [Rungs]float32{Rungs - 1: float32(i)}}
		}
		for ; len(nodes) > 0; nodes = nodes[:len(nodes)/2] {
			want := Totals{Nodes: float64(len(nodes))}
			for _, n := range nodes {
				want.Rate += n.Own.Rate
				want.Spending[Rungs-1] += n.Own.Spending[Rungs-1]
			}
			// A round settles one more level of the tree, which is far shallower than this.
			for range 20 {
				for _, n := range nodes {
					var heard [keyspace.Bits]*Totals
					for _, i := range random.Perm(len(nodes)) {
						if bucket := n.key.Bucket(nodes[i].key); nodes[i] != n && heard[bucket] == nil {
							heard[bucket] = new(nodes[i].Tell(bucket))
						}
					}
					for bucket, totals := range heard {
						n.Hear(bucket, totals)
					}
				}
			}
			for _, n := range nodes {
				var sizes [keyspace.Bits]float64
				for _, other := range nodes {
					if other != n {
						sizes[n.key.Bucket(other.key)]++
					}
				}
				if n.Cluster() != want || n.Sizes() != sizes {
					t.Fatalf("got %+v in %v, want %+v in %v", n.Cluster(), n.Sizes(), want, sizes)
				}
			}
		}
	}
}
