package store

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"testing"
)

// eachTier runs a test where the memory is the bound, and where the disk is.
func eachTier(t *testing.T, capacity int64, test func(*testing.T, *Store)) {
	t.Run("memory", func(t *testing.T) { test(t, open(t, capacity, 0)) })
	t.Run("disk", func(t *testing.T) { test(t, open(t, 1, capacity)) })
}

func wantHeld(t *testing.T, s *Store, want string, objects ...*Object) {
	t.Helper()
	got := ""
	for _, o := range objects {
		if holds(s, o.ID) {
			got += o.URL[len(o.URL)-1:]
		}
	}
	if got != want {
		t.Errorf("%q are held, want %q", got, want)
	}
	must(t, audit(s))
}

func TestLeastRecentlyUsedGoesFirst(t *testing.T) {
	eachTier(t, 350_000, func(t *testing.T, s *Store) {
		a, b, c := put(t, s, "a", Home, 100_000), put(t, s, "b", Home, 100_000), put(t, s, "c", Home, 100_000)
		s.Touch(a)
		d := put(t, s, "d", Home, 100_000)
		wantHeld(t, s, "acd", a, b, c, d)
		wantHeld(t, s, "ade", a, c, d, put(t, s, "e", Home, 100_000))
	})
}

func TestSpareCopiesGiveWayDownToTheirShare(t *testing.T) {
	eachTier(t, 400_000, func(t *testing.T, s *Store) {
		all := []*Object{put(t, s, "a", Home, 100_000), put(t, s, "b", Replica, 100_000), put(t, s, "c", Local, 100_000), put(t, s, "d", Local, 20_000)}
		for i, want := range []string{"acde", "adef", "defg"} {
			all = append(all, put(t, s, want[3:], []Role{Home, Sole, Private}[i], 100_000))
			wantHeld(t, s, want, all...)
		}
	})
}

func TestOneObjectTakesOnlyPartOfItsTier(t *testing.T) {
	const capacity = 2 << 20
	for _, c := range []struct {
		announced bool
		size      int64
		want      error
	}{
		{true, capacity*7/8 - 2*pageSize, nil}, {true, capacity * 7 / 8, ErrNoRoom},
		{false, capacity/2 - 2*blockSize, nil}, {false, capacity/2 + blockSize + 1, ErrNoRoom},
	} {
		t.Run(fmt.Sprint(c), func(t *testing.T) {
			eachTier(t, capacity, func(t *testing.T, s *Store) {
				bystander, meta := put(t, s, "a", Home, 200_000), newMeta("b", 1, UnknownSize)
				if c.announced {
					meta.Size = c.size
				}
				if _, err := tryPut(s, meta, Home, c.size); !errors.Is(err, c.want) || holds(s, meta.ID) != (err == nil) {
					t.Errorf("got %v, want %v", err, c.want)
				}
				wantHeld(t, s, "a", bystander)
			})
		})
	}
}

func TestWritesInProgressCountAgainstTheCap(t *testing.T) {
	eachTier(t, 3<<20, func(t *testing.T, s *Store) {
		first, err := s.Begin(newMeta("a", 1, 2<<20), Home)
		must(t, err)
		if _, err := s.Begin(newMeta("b", 1, 2<<20), Home); !errors.Is(err, ErrNoRoom) {
			t.Fatalf("the second write got %v", err)
		}
		first.Abort(nil)
		wantHeld(t, s, "b", first.object, put(t, s, "b", Home, 2<<20))
	})
}

func TestAPromiseOfRoomIsKept(t *testing.T) {
	const capacity, size = 4 << 20, 2<<20 - 16<<10
	s := open(t, 1, capacity)
	first, err := s.Begin(newMeta("a", 1, size), Home)
	must(t, err)
	// Both would fit, but for the room to rewrite a pack.
	if second, err := s.Begin(newMeta("b", 1, size), Home); err == nil {
		second.Abort(nil)
		t.Error("two writes were promised more than there is")
	}
	must(t, feed(first, make([]byte, size)))
	must(t, commit(first))
}

func TestSmallerDiskKeepsTheNewest(t *testing.T) {
	s := open(t, 1, 1<<20)
	all := []*Object{put(t, s, "a", Home, 100_000), put(t, s, "b", Home, 100_000), put(t, s, "c", Home, 100_000)}
	s.Close()
	wantHeld(t, openIn(t, filepath.Dir(s.disk.dir), 1, 250_000), "bc", all...)
}

// holdRemovals stands in for a removal that takes long.
func holdRemovals(s *Store) (resume func()) {
	quiesce(s)
	set := func(running bool) {
		s.mu.Lock()
		defer s.unlock()
		s.disk.removals.running = running
	}
	set(true)
	return func() { set(false) }
}

func TestOnlyWritesThatNeedTheRoomWaitForRemovals(t *testing.T) {
	s := open(t, 1, 4*large+large/2)
	a, b := put(t, s, "a", Home, large), put(t, s, "b", Home, large)
	purged := put(t, s, "purged", Home, 10)
	path := pathOf(purged)
	resume := holdRemovals(s)
	s.Drop(a)
	wantBody(t, s.Get(b.ID), large)
	put(t, s, "c", Home, large)
	put(t, s, "d", Home, large)
	s.Purge(Purge{purged.ID.Key, 5})
	if _, err := os.Stat(path); err == nil {
		t.Error("a purge returned before its file was gone")
	}

	done := make(chan error, 1)
	go func() {
		_, err := tryPut(s, newMeta("e", 1, large), Home, large)
		done <- err
	}()
	eventually(t, "the write has claimed more than is free", func() bool {
		s.mu.Lock()
		defer s.mu.Unlock()
		return s.disk.used()+s.disk.removals.doomedSpace-s.disk.removals.triedSpace > s.disk.capacity
	})
	var total int64
	for _, space := range filesOf(s) {
		total += space
	}
	if total > s.disk.capacity || len(done) > 0 {
		t.Errorf("the write went ahead, and the files take %d of %d bytes", total, s.disk.capacity)
	}
	resume()
	must(t, <-done)
	wantHeld(t, s, "b", a, b)
}

func TestVariantsAreBounded(t *testing.T) {
	eachTier(t, 1<<20, func(t *testing.T, s *Store) {
		var all []*Object
		for i := range byte(MaxVariants + 1) {
			o, err := tryPut(s, varying(newMeta("a", 1, 10), "Accept", i), Home, 10)
			must(t, err)
			all = append(all, o)
		}
		if got := len(s.Variants(all[0].ID.Key)); got != MaxVariants {
			t.Errorf("%d variants", got)
		}
		wantHeld(t, s, "", all[0])
	})
}
