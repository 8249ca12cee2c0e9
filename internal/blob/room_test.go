package blob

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

func wantHeld(t *testing.T, s *Store, want string, blobs ...*Blob) {
	t.Helper()
	got := ""
	for _, o := range blobs {
		if holds(s, o.ID) {
			got += labelOf(o).Name[len(labelOf(o).Name)-1:]
		}
	}
	if got != want {
		t.Errorf("%q are held, want %q", got, want)
	}
	must(t, audit(s))
}

func TestLeastRecentlyUsedGoesFirst(t *testing.T) {
	eachTier(t, 350_000, func(t *testing.T, s *Store) {
		a, b, c := put(t, s, "a", Primary, 100_000), put(t, s, "b", Primary, 100_000), put(t, s, "c", Primary, 100_000)
		a.Touch()
		d := put(t, s, "d", Primary, 100_000)
		wantHeld(t, s, "acd", a, b, c, d)
		wantHeld(t, s, "ade", a, c, d, put(t, s, "e", Primary, 100_000))
	})
}

func TestSpareCopiesGiveWayDownToTheirShare(t *testing.T) {
	eachTier(t, 400_000, func(t *testing.T, s *Store) {
		all := []*Blob{put(t, s, "a", Primary, 100_000), put(t, s, "b", Spare, 100_000), put(t, s, "c", Spare, 100_000), put(t, s, "d", Spare, 20_000)}
		for i, want := range []string{"acde", "adef", "defg"} {
			all = append(all, put(t, s, want[3:], []Retention{Primary, Primary, Exclusive}[i], 100_000))
			wantHeld(t, s, want, all...)
		}
	})
}

func TestOneBlobTakesOnlyPartOfItsTier(t *testing.T) {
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
				bystander, meta := put(t, s, "a", Primary, 200_000), newLabel("b", UnknownSize)
				if c.announced {
					meta.Size = c.size
				}
				if _, err := tryPut(s, meta, Primary, c.size); !errors.Is(err, c.want) || holds(s, meta.ID) != (err == nil) {
					t.Errorf("got %v, want %v", err, c.want)
				}
				wantHeld(t, s, "a", bystander)
			})
		})
	}
}

func TestWritesInProgressCountAgainstTheCap(t *testing.T) {
	eachTier(t, 3<<20, func(t *testing.T, s *Store) {
		first, err := create(s, newLabel("a", 2<<20), Primary)
		must(t, err)
		if _, err := create(s, newLabel("b", 2<<20), Primary); !errors.Is(err, ErrNoRoom) {
			t.Fatalf("the second write got %v", err)
		}
		first.Abort(nil)
		wantHeld(t, s, "b", first.blob, put(t, s, "b", Primary, 2<<20))
	})
}

func TestAPromiseOfRoomIsKept(t *testing.T) {
	const capacity, size = 4 << 20, 2<<20 - 16<<10
	s := open(t, 1, capacity)
	first, err := create(s, newLabel("a", size), Primary)
	must(t, err)
	// Both would fit, but for the room to rewrite a pack.
	if second, err := create(s, newLabel("b", size), Primary); err == nil {
		second.Abort(nil)
		t.Error("two writes were reserved more than there is")
	}
	must(t, feed(first, make([]byte, size)))
	must(t, commit(first))
}

func TestSmallerDiskKeepsTheNewest(t *testing.T) {
	s := open(t, 1, 1<<20)
	all := []*Blob{put(t, s, "a", Primary, 100_000), put(t, s, "b", Primary, 100_000), put(t, s, "c", Primary, 100_000)}
	s.Close()
	wantHeld(t, openIn(t, filepath.Dir(s.disk.dir), 1, 250_000), "bc", all...)
}

// holdDeletions stands in for a removal that takes long.
func holdDeletions(s *Store) (resume func()) {
	quiesce(s)
	set := func(running bool) {
		s.mu.Lock()
		defer s.unlock()
		s.disk.deletions.running = running
	}
	set(true)
	return func() { set(false) }
}

func TestOnlyWritesThatNeedTheRoomWaitForDeletions(t *testing.T) {
	s := open(t, 1, 4*large+large/2)
	a, b := put(t, s, "a", Primary, large), put(t, s, "b", Primary, large)
	erased := put(t, s, "erased", Primary, 10)
	path := pathOf(erased)
	resume := holdDeletions(s)
	a.Drop()
	wantBody(t, get(s, b.ID), large)
	put(t, s, "c", Primary, large)
	put(t, s, "d", Primary, large)
	erased.Erase()()
	if _, err := os.Stat(path); err == nil {
		t.Error("Erase returned before its file was gone")
	}

	done := make(chan error, 1)
	go func() {
		_, err := tryPut(s, newLabel("e", large), Primary, large)
		done <- err
	}()
	eventually(t, "the write has claimed more than is free", func() bool {
		s.mu.Lock()
		defer s.mu.Unlock()
		return s.disk.used()+s.disk.deletions.queuedSpace-s.disk.deletions.triedSpace > s.disk.capacity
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

func TestBodiesThatReadersHoldCountAgainstTheMemory(t *testing.T) {
	s := open(t, 4*large, 0)
	var readers []*Reader
	for _, name := range numbered("a", 3) {
		o := put(t, s, name, Primary, large)
		r, err := o.Open(t.Context())
		must(t, err)
		readers = append(readers, r)
		o.Drop()
	}
	if _, err := tryPut(s, newLabel("b", large), Primary, large); !errors.Is(err, ErrNoRoom) {
		t.Errorf("a fourth body got %v", err)
	}
	for _, r := range readers {
		must(t, r.Close())
	}
	wantHeld(t, s, "b", put(t, s, "b", Primary, large))
}
