package ledger

import (
	"errors"
	"math/rand/v2"
	"os"
	"path/filepath"
	"testing"
	"testing/synctest"
	"time"

	"github.com/pcache/pcache/internal/keyspace"
)

func TestPurgesAgreeInAnyOrder(t *testing.T) {
	a, b := New(), New()
	purge := func(i int) Purge { return Purge{keyspace.Key{0, byte(i % 200)}, uint64(1 + i)} }
	for i, shuffled := range rand.New(rand.NewPCG(1, 1)).Perm(300) {
		a.Add(purge(i))
		b.Add(purge(shuffled))
	}
	if a.Digests() != b.Digests() || len(a.Missing(b.Digests())) > 0 {
		t.Error("the same purges give different digests")
	}
	if kept := a.Missing(Digests{}); len(kept) != purgesPerShard || kept[0] != purge(299) || a.Epoch(purge(171).Key) != 0 {
		t.Errorf("%d purges are kept, want the latest %d", len(kept), purgesPerShard)
	}
}

func TestAFailedWriteIsTriedAgain(t *testing.T) {
	dir, purged, changed := filepath.Join(t.TempDir(), "node"), keyspace.Of("a"), keyspace.Of("b")
	f, err := Open(dir)
	if err != nil {
		t.Fatal(err)
	}
	version := f.Next()
	f.Add(Purge{purged, version})
	f.AddChange(changed, Change{Version: version, Told: 9})
	if f.Save(false) == nil {
		t.Fatal("a missing folder took the file")
	}
	if err := os.Mkdir(dir, 0o700); err != nil {
		t.Fatal(err)
	}
	if err := f.Save(false); err != nil {
		t.Fatal(err)
	}
	again, err := Open(dir)
	if err != nil || again.Epoch(purged) != version || again.Changes()[changed] != (Change{version, 9}) {
		t.Errorf("it comes back with epoch %d and changes %v: %v", again.Epoch(purged), again.Changes(), err)
	}
}

func TestAChangeKeepsTheLatestVersionAndTheNearestNodeTold(t *testing.T) {
	l, key := New(), keyspace.Of("a")
	for _, c := range []struct{ add, want Change }{
		{Change{5, 100}, Change{5, 100}}, {Change{5, 10}, Change{5, 10}}, {Change{5, 50}, Change{5, 10}},
		{Change{4, 1}, Change{5, 10}}, {Change{6, 100}, Change{6, 100}},
	} {
		if l.AddChange(key, c.add); l.Changes()[key] != c.want {
			t.Errorf("after %v: %v, want %v", c.add, l.Changes()[key], c.want)
		}
	}
	if !l.ChangedSince(key, 5) || l.ChangedSince(key, 7) {
		t.Error("only a fetch from before the change is outdated")
	}
}

func TestARestartLowersNoVersionAndLeavesTheTimeOnlyIfItHadTo(t *testing.T) {
	for _, ahead := range []time.Duration{0, 20 * time.Second, time.Hour} {
		synctest.Test(t, func(t *testing.T) {
			dir := t.TempDir()
			f, _ := Open(dir)
			f.Next()
			early := f.Save(false)
			f.Observe(uint64(time.Now().Add(ahead).UnixMilli()))
			last := f.Next()
			if err := errors.Join(early, f.Save(true)); err != nil {
				t.Fatal(err)
			}
			time.Sleep(time.Second)
			f, _ = Open(dir)
			if next := f.Next(); next <= last || ahead == 0 && next != uint64(time.Now().UnixMilli()) {
				t.Errorf("%s ahead: %d follows %d", ahead, next, last)
			}
		})
	}
}
