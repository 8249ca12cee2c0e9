package sim

import (
	"math"
	"slices"
	"testing"

	"github.com/pcache/pcache/internal/lab/trace"
)

func eachOverlay(t *testing.T, test func(t *testing.T, o *Overlay)) {
	for name, build := range Overlays {
		t.Run(name, func(t *testing.T) {
			for _, nodes := range []int{1, 2, 3, 17, 18, 300} {
				test(t, build.Build(nodes, NewRandom(uint64(nodes), 0)))
			}
		})
	}
}

func TestLookupsFollowTablesToTheNearestNode(t *testing.T) {
	eachOverlay(t, func(t *testing.T, o *Overlay) {
		random := NewRandom(1, 0)
		for i := range 300 {
			key := []uint64{0, math.MaxUint64, o.IDs[0], random.Uint64()}[min(i, 3)]
			path := o.Route(nil, Node(random.IntN(o.Size())), key)
			for hop, to := range path[1:] {
				if !slices.Contains(o.Tables[path[hop]], to) {
					t.Fatalf("%v leaves the tables", path)
				}
			}
			order := append([]Node{path[len(path)-1]}, o.Nearest(key, o.Size()-1)...)
			for rank, n := range order[1:] {
				if o.Distance(n, key) <= o.Distance(order[rank], key) {
					t.Fatalf("key %x: node %d is out of order among %d", key, n, o.Size())
				}
			}
		}
	})
}

func TestPlacementsGiveDistinctNodesBesideTheHome(t *testing.T) {
	eachOverlay(t, func(t *testing.T, o *Overlay) {
		random := NewRandom(2, 0)
		for name, place := range Placements {
			for _, l := range []int{0, min(1, o.Size()-1), o.Size() / 2, o.Size() - 1} {
				key := random.Uint64()
				nodes := append(slices.Clone(place(o, key, l, random)), o.Home(key))
				if slices.Sort(nodes); len(nodes) != l+1 || len(slices.Compact(nodes)) != l+1 {
					t.Errorf("%s placed %v for %d of %d", name, nodes, l, o.Size())
				}
			}
		}
	})
}

func TestHopsWithoutReplicasAreTheTextbooks(t *testing.T) {
	const nodes = 1024
	for name, want := range map[string]float64{"chord": math.Log2(nodes) / 2, "pastry": math.Log2(nodes) / 4, "kademlia": 2} {
		got := NewLookups(Prepare(Overlays[name], nodes, Zipf(0, 5000, 10000, 1), 1)).MaxPerf(Acceleration, 0).MeanHops
		if math.Abs(got-want) > 0.12*want {
			t.Errorf("%s takes %.2f hops, not about %.2f", name, got, want)
		}
	}
}

func TestAllocationPlacesEveryReplica(t *testing.T) {
	demand := Workload{Trace: &trace.Trace{Objects: make([]trace.Object, 5), Requests: []uint32{0, 0, 0, 0, 0, 0, 1, 1, 2, 3}}}.Demand()
	for _, c := range []struct {
		replicas, nodes int
		want            []int
	}{
		{0, 100, []int{0, 0, 0, 0, 0}},
		{10, 100, []int{6, 2, 1, 1, 0}},
		{11, 100, []int{7, 2, 1, 1, 0}},
		{21, 10, []int{9, 6, 3, 3, 0}}, // what the cap frees goes to the others
		{7, 5, []int{4, 1, 1, 1, 0}},
		{99, 3, []int{2, 2, 2, 2, 0}},
	} {
		if got := demand.Allocate(c.replicas, c.nodes); !slices.Equal(got, c.want) {
			t.Errorf("%d replicas on %d nodes: got %v, want %v", c.replicas, c.nodes, got, c.want)
		}
	}
}

func TestMinCostFindsTheFewestReplicas(t *testing.T) {
	l := NewLookups(Prepare(Chord, 200, Zipf(1, 300, 5000, 1), 1))
	for _, target := range []float64{0, 1, 2.5} {
		r, err := l.MinCost(Acceleration, target)
		if fewer := l.MaxPerf(Acceleration, r.Replicas*9/10); err != nil || r.MeanHops > target || fewer.MeanHops <= target {
			t.Errorf("for %g: %d replicas give %g, and a tenth fewer %g; %v", target, r.Replicas, r.MeanHops, fewer.MeanHops, err)
		}
	}
	if r, _ := l.MinCost(Acceleration, 10); r.Replicas != 0 {
		t.Errorf("a loose target took %d replicas", r.Replicas)
	}
	if _, err := l.MinCost(Acceleration, -1); err == nil {
		t.Error("a target out of reach was met")
	}
}

func TestOneMachineNeedsNoHop(t *testing.T) {
	l := NewLookups(Prepare(Kademlia, 50, Zipf(1, 100, 1000, 1), 1))
	l.Machines = make([]Node, 50)
	if r := l.MaxPerf(Acceleration, 500); r.MeanHops != 0 || r.Replicas != 0 || !slices.Equal(r.Load, []int{1000}) {
		t.Errorf("%+v", r)
	}
}

func TestEachPartOfTheDaemonSavesHops(t *testing.T) {
	workload := Zipf(1, 2000, 20000, 1)
	run := func(s Settings) Tally {
		o, w, random := Prepare(Kademlia, 150, workload, 1)
		return NewCluster(o, w, s, random).Halves()
	}
	s := Settings{Placement: Acceleration, Interval: 500}
	last := run(s)
	if static := NewLookups(Prepare(Kademlia, 150, workload, 1)).MaxPerf(Acceleration, 0); math.Abs(last.MeanHops-static.MeanHops) > 0.03 {
		t.Errorf("with nothing to learn, %g hops against %g", last.MeanHops, static.MeanHops)
	}
	for i, add := range []func(){func() { s.ReplicasPerNode = 5 }, func() { s.KeepLocal = true }, func() { s.Links = 32 }} {
		add()
		next := run(s)
		if next.MeanHops >= last.MeanHops || next.Requests-next.Hits != len(workload.Objects) || math.Abs(float64(next.Replicas)-750) > 150 {
			t.Errorf("part %d: %g hops after %g, with %d misses and %d replicas", i, next.MeanHops, last.MeanHops, next.Requests-next.Hits, next.Replicas)
		}
		last = next
	}
	if again := run(s); again.MeanHops != last.MeanHops {
		t.Errorf("one seed gave %g and %g", last.MeanHops, again.MeanHops)
	}
}

func TestSpareCopiesGiveWay(t *testing.T) {
	s := newStore()
	for object, only := range []bool{true, false, true, false, true, true} {
		s.add(uint32(object), 10, 30, only)
	}
	s.add(6, 31, 30, true)
	if held := s.only.Keys(); !slices.Equal(held, []uint32{2, 4, 5}) || s.spare.Len() != 0 || s.used != 30 {
		t.Errorf("it holds %v and %v, in %d bytes", held, s.spare.Keys(), s.used)
	}
}

func TestTheDaemonsPlacementFollowsWeights(t *testing.T) {
	run := func(alpha float64, weights []float64) Tally {
		o, w, random := Prepare(Kademlia, 30, Zipf(alpha, 5000, 60000, 1), 1)
		settings := Daemon(1000)
		settings.Weights, settings.KeepLocal = weights, false
		return NewCluster(o, w, settings, random).Halves()
	}
	if paper, daemon := run(1, nil), run(1, []float64{1}); daemon.MaxOverMean > 1.3 || paper.MaxOverMean < 1.6 || daemon.Hits != paper.Hits {
		t.Errorf("the busiest node has %.2f times the mean load, and by XOR %.2f; %d hits and %d", daemon.MaxOverMean, paper.MaxOverMean, daemon.Hits, paper.Hits)
	}
	var byWeight [3]float64
	for n, answers := range run(0, []float64{0, 1, 8}).Load {
		byWeight[n%3] += float64(answers)
	}
	if ratio := byWeight[2] / byWeight[1]; byWeight[0] > 0 || ratio < 6 || ratio > 10 {
		t.Errorf("the nodes of weights 0, 1 and 8 answered %v", byWeight)
	}
}
