package store

import (
	"math/rand/v2"
	"testing"

	"github.com/pcache/pcache/internal/keyspace"
)

func TestPurgesAgreeInAnyOrder(t *testing.T) {
	a, b := open(t, 1<<20, 0), open(t, 1<<20, 0)
	purge := func(i int) Purge { return Purge{keyspace.Key{0, byte(i % 200)}, uint64(1 + i)} }
	for i, shuffled := range rand.New(rand.NewPCG(1, 1)).Perm(300) {
		a.Purge(purge(i))
		b.Purge(purge(shuffled))
	}
	if a.PurgeDigests() != b.PurgeDigests() || len(a.PurgesUnlike(b.PurgeDigests())) > 0 {
		t.Error("the same purges give different digests")
	}
	if kept := a.PurgesUnlike([PurgeShelves]uint64{}); len(kept) != purgesPerShelf || kept[0] != purge(299) || a.Epoch(purge(171).Key) != 0 {
		t.Errorf("%d purges are kept, want the latest %d", len(kept), purgesPerShelf)
	}
}

func TestAPurgeThatComesTwiceStillCountsItsCopy(t *testing.T) {
	s := open(t, 1<<20, 0)
	key := put(t, s, "a", Home, 10).ID.Key
	first, second := Purge{key, 100}, Purge{key, 101}
	for _, purge := range []Purge{first, first, second} {
		s.Purge(purge)
	}
	if !s.RemovedBy(first) || s.RemovedBy(second) {
		t.Errorf("the first removed a copy: %v; the second: %v", s.RemovedBy(first), s.RemovedBy(second))
	}
}
