package squareroot

import (
	"math"
	"slices"
	"testing"

	"github.com/pcache/pcache/internal/lab/trace"
)

func same(a, b float64) bool { return math.Abs(a-b) < 1e-9 }

func TestAllocate(t *testing.T) {
	q := rates(normalised([]float64{36, 9, 1}))
	for _, c := range []struct {
		name         string
		strategy     strategy
		lower, upper float64
		want         allocation
	}{
		{"uniform", uniform, 0, 1, allocation{1. / 3, 1. / 3, 1. / 3}},
		{"proportional", proportional, 0, 1, allocation(q)},
		{"square-root", squareRoot, 0, 1, allocation{0.6, 0.3, 0.1}},
		{"square-root, lower bound", squareRoot, 0.25, 1, allocation{0.5, 0.25, 0.25}},
		{"square-root, upper bound", squareRoot, 0, 0.5, allocation{0.5, 0.375, 0.125}},
		{"proportional, lower bound", proportional, 0.1, 1, allocation{0.72, 0.18, 0.1}},
		{"proportional, both bounds", proportional, 0.1, 0.6, allocation{0.6, 0.3, 0.1}},
		{"the tightest lower bound", squareRoot, 1. / 3, 1, allocation{1. / 3, 1. / 3, 1. / 3}},
		{"the tightest upper bound", proportional, 0, 1. / 3, allocation{1. / 3, 1. / 3, 1. / 3}},
	} {
		if got := c.strategy.allocate(q, c.lower, c.upper); !slices.EqualFunc(got, c.want, same) {
			t.Errorf("%s: got %v, want %v", c.name, got, c.want)
		}
	}
}

func TestExponent(t *testing.T) {
	q := zipf(20, 1)
	for _, st := range strategies {
		if got := st.allocate(q, 0, 1).exponent(q); !same(got, st.exponent) {
			t.Errorf("%s: got %v", st.name, got)
		}
	}
}

func TestCopies(t *testing.T) {
	for _, c := range []struct {
		shares allocation
		slots  int
		want   []int
	}{
		{allocation{0.5, 0.3, 0.2}, 10, []int{5, 3, 2}},
		{allocation{0.52, 0.29, 0.19}, 10, []int{5, 3, 2}},
		{allocation{1. / 3, 1. / 3, 1. / 3}, 10, []int{4, 3, 3}},
		{allocation{48. / 49, 1. / 49}, 49, []int{48, 1}},
	} {
		if got := c.shares.copies(c.slots); !slices.Equal(got, c.want) {
			t.Errorf("%v of %d: got %v, want %v", c.shares, c.slots, got, c.want)
		}
	}
}

func TestNoNodeHoldsAnItemTwice(t *testing.T) {
	const nodes, capacity = 30, 5
	n := newNetwork(nodes, capacity, proportional.allocate(zipf(20, 2), 1./(nodes*capacity), 1./capacity))
	for node := range nodes {
		if store := slices.Sorted(slices.Values(n.store(node))); len(slices.Compact(store)) != capacity {
			t.Errorf("node %d holds %v", node, n.store(node))
		}
	}
}

func TestMostRequested(t *testing.T) {
	log := &trace.Trace{Objects: make([]trace.Object, 3), Requests: []uint32{0, 1, 1, 1, 2, 2}}
	for items, want := range map[int]rates{2: {0.6, 0.4}, 9: {3. / 6, 2. / 6, 1. / 6}} {
		if got := mostRequested(log, items); !slices.EqualFunc(got, want, same) {
			t.Errorf("top %d: got %v, want %v", items, got, want)
		}
	}
}

func TestRules(t *testing.T) {
	for _, c := range []struct {
		algorithm algorithm
		probes    int
		found     []replica
		want      float64
	}{
		{pathReplication, 12, []replica{{siblings: 3}}, 12},
		{pathReplication, 12, []replica{{siblings: 3}, {siblings: 3}}, 6},
		{siblingMemory, 12, []replica{{siblings: 3}}, 6},
		{siblingMemory, 24, []replica{{siblings: 2}, {siblings: 6}}, 6},
	} {
		if got := c.algorithm.start(1)(search{path: make([]int, c.probes), found: c.found}); !same(got, c.want) {
			t.Errorf("%s, %d probes for %v: got %v, want %v", c.algorithm.name, c.probes, c.found, got, c.want)
		}
	}
}

func TestProbeMemory(t *testing.T) {
	decide := probeMemory.start(6)
	for _, step := range []struct {
		name       string
		item, time int
		path       []int
		want       float64
	}{
		{"nothing is known", 0, 0, []int{0, 1, 2}, 3},
		{"another item's probes do not count", 1, 1, []int{0, 1}, 2},
		{"one earlier probe, the second of its search", 0, 2, []int{1, 3, 4, 5}, 4},
		{"two earlier probes", 0, 3, []int{0, 2}, 2},
		{"old probes are forgotten", 0, 3 + lifetime, []int{2}, 1},
	} {
		if got := decide(search{step.item, step.time, step.path, make([]replica, 1)}); !same(got, step.want) {
			t.Errorf("%s: got %v, want %v", step.name, got, step.want)
		}
	}
}

func TestOnlyTransientCopiesExpire(t *testing.T) {
	w := world{stores: make([][]replica, 2)}
	w.put(0, replica{expires: never})
	w.put(0, replica{expires: 10})
	w.put(1, replica{expires: 10})
	w.put(1, replica{expires: 20})
	for _, want := range []float64{2, 2, 1} {
		if got := w.count(1)[0]; got != want {
			t.Errorf("time %d: %v copies, want %v", w.now, got, want)
		}
		w.now += 10
	}
}
