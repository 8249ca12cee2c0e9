package index

import (
	"maps"
	"slices"
	"testing"

	"github.com/pcache/pcache/internal/lab/sim"
	"github.com/pcache/pcache/internal/lab/study/studytest"
)

func TestOrderings(t *testing.T) {
	r := studytest.Run(t, Paper)
	for _, e := range experiments {
		r.RisingAlong("routing-load", e.name, 600, 120, 0)
		r.RisingAlong("hops", e.name, 600, 120, 0)
		r.RisingAlong("reply-load", e.name, 600, 0)
	}
}

func TestOnlyAgingBoundsAnIndex(t *testing.T) {
	p := policy{size: 80, threshold: 1, window: 200, expiry: 100}
	const way = 20 * hopTime
	if oldest := run(256, 40, &p, 1).oldest; oldest > p.expiry+way || oldest < p.expiry/2 {
		t.Errorf("an index of %g s was given out", oldest)
	}
	if p.noAging = true; run(256, 40, &p, 1).oldest <= p.expiry+way {
		t.Error("without aging none outlived its expiry")
	}
}

func TestAnEntryWithPendingQueriesOutlastsItsEviction(t *testing.T) {
	p, c := &policy{size: 2, window: 100, expiry: 100}, &cache{entries: map[uint32]*entry{}}
	expect := func(want ...uint32) {
		t.Helper()
		if got := slices.Sorted(maps.Keys(c.entries)); !slices.Equal(got, want) {
			t.Errorf("it holds %v, not %v", got, want)
		}
	}
	for _, key := range []uint32{1, 1, 2, 3} {
		c.visit(p, key, 0)
	}
	expect(1, 3)
	c.entries[3].pending = []sim.Node{7, 8}
	c.visit(p, 4, 0)
	expect(1, 3, 4)
	if waiting := c.fill(p, 3, 0, 1); !slices.Equal(waiting, []sim.Node{7, 8}) {
		t.Errorf("%v were answered", waiting)
	}
	expect(1, 4)
}
