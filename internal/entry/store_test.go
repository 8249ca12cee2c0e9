package entry

import (
	"errors"
	"math/rand/v2"
	"path/filepath"
	"slices"
	"testing"

	"github.com/pcache/pcache/internal/blob"
	"github.com/pcache/pcache/internal/keyspace"
	"github.com/pcache/pcache/internal/purge/ledger"
)

// model is the heads that a store must hold.
type model struct {
	heads  []*Head
	epochs map[keyspace.Key]uint64
}

func (m *model) admit(head *Head) error {
	rival := func(held *Head) bool {
		return held.URL == head.URL && (held.ID == head.ID || held.Header.Get("Vary") != head.Header.Get("Vary"))
	}
	switch {
	case head.Epoch < m.epochs[head.ID.Key]:
		return ErrPurged
	case slices.ContainsFunc(m.heads, func(held *Head) bool { return rival(held) && held.Version >= head.Version }):
		return ErrSuperseded
	}
	m.heads = append(slices.DeleteFunc(m.heads, rival), head)
	return nil
}

func (m *model) purge(purge ledger.Purge) {
	m.epochs[purge.Key] = max(m.epochs[purge.Key], purge.Version)
	m.heads = slices.DeleteFunc(m.heads, func(held *Head) bool { return held.Epoch < m.epochs[held.ID.Key] })
}

func TestStoreAgreesWithModel(t *testing.T) {
	for seed := range uint64(10) {
		dir, random := t.TempDir(), rand.New(rand.NewPCG(seed, 0))
		s, m := open(t, dir), &model{epochs: map[keyspace.Key]uint64{}}
		for step := range uint64(400) {
			head := newHead(string(rune('a'+random.IntN(3))), step+1, random.Int64N(100))
			if field := []string{"", "Accept", "Accept", "Accept", "Origin"}[random.IntN(5)]; field != "" {
				varying(head, field, byte(random.IntN(3)))
			}
			if head.Epoch = m.epochs[head.ID.Key]; random.IntN(4) == 0 {
				head.Version, head.Epoch = 1+random.Uint64N(head.Version), random.Uint64N(head.Epoch+1)
			}
			var got, want error
			switch action, held := random.IntN(20), s.Get(head.ID); {
			case action == 0:
				s.Blobs.Close()
				purges := s.Ledger
				s = open(t, dir)
				s.Ledger = purges
			case action < 3:
				for _, deleteFile := range s.Purge(ledger.Purge{Key: head.ID.Key, Version: head.Version}) {
					deleteFile()
				}
				m.purge(ledger.Purge{Key: head.ID.Key, Version: head.Version})
			case action < 8 && held != nil:
				head.BodyID, head.Size = held.BodyID, held.Size
				_, got = s.Freshen(held, head, blob.Primary)
				want = m.admit(head)
			default:
				_, got = put(s, head, blob.Primary)
				want = m.admit(head)
			}
			if !errors.Is(got, want) {
				t.Fatalf("seed %d, step %d: got %v, want %v", seed, step, got, want)
			}
			variants := slices.DeleteFunc(slices.Clone(m.heads), func(held *Head) bool { return held.URL != head.URL })
			if held := s.Variants(head.ID.Key); len(held) != len(variants) {
				t.Fatalf("seed %d, step %d: %d variants, want %d", seed, step, len(held), len(variants))
			}
			for _, want := range variants {
				e := s.Get(want.ID)
				if e == nil || e.Version != want.Version || e.BodyID != want.BodyID {
					t.Fatalf("seed %d, step %d: got %+v, want %+v", seed, step, e, want)
				}
				wantBody(t, e)
			}
		}
	}
}

func TestANewVersionIsKeptAsHardAsTheLast(t *testing.T) {
	for _, c := range []struct{ old, asked, want blob.Retention }{
		{blob.Primary, blob.Transient, blob.Primary}, {blob.Spare, blob.Primary, blob.Primary}, {blob.Exclusive, blob.Spare, blob.Spare},
	} {
		s := open(t, t.TempDir())
		_, err := put(s, newHead("a", 1, 10), c.old)
		must(t, err)
		e, err := put(s, newHead("a", 2, 10), c.asked)
		if must(t, err); e.Blob.Retention() != c.want {
			t.Errorf("%+v gives %d", c, e.Blob.Retention())
		}
	}
}

func TestVariantsAreBounded(t *testing.T) {
	s := open(t, t.TempDir())
	for i := range byte(MaxVariants + 1) {
		_, err := put(s, varying(newHead("a", 1, 10), "Accept", i), blob.Primary)
		must(t, err)
	}
	first := varying(newHead("a", 1, 10), "Accept", 0).ID
	if got := len(s.Variants(first.Key)); got != MaxVariants || s.Get(first) != nil {
		t.Errorf("%d variants, the oldest among them: %t", got, s.Get(first) != nil)
	}
}

func TestCrashDoesNotMixTwoKindsOfVary(t *testing.T) {
	old := newHead("a", 1, 10)
	_, oldFile := saved(t, old)
	dir, file := saved(t, varying(newHead("a", 2, 10), "Accept", 1))
	copyFile(t, oldFile, filepath.Join(filepath.Dir(file), filepath.Base(oldFile)))
	if held := open(t, dir).Variants(old.ID.Key); len(held) != 1 || held[0].Version != 2 {
		t.Errorf("%d variants, want only the newer", len(held))
	}
}

func TestAFileUnderAnothersNameIsDropped(t *testing.T) {
	a := newHead("a", 1, 10)
	dir, file := saved(t, a)
	_, other := saved(t, newHead("b", 1, 10))
	copyFile(t, other, file)
	if s := open(t, dir); s.Get(a.ID) != nil || len(s.Blobs.Group(a.ID.Blob().Group)) > 0 {
		t.Error("the file is still held")
	}
}

func TestPurgeBarsAFileThatItCouldNotRead(t *testing.T) {
	head := newHead("a", 1, 10)
	dir, _ := saved(t, head)
	s := open(t, dir)
	s.Ledger.Add(ledger.Purge{Key: head.ID.Key, Version: 5}) // all that Purge can do while descriptors have run out
	if s.Get(head.ID) != nil {
		t.Error("the purged entry is back")
	}
}

func TestAPurgeHidesEveryVariantBeforeItWaitsForTheDisk(t *testing.T) {
	s, key := open(t, t.TempDir()), newHead("a", 1, 0).ID.Key
	for i := range byte(8) {
		_, err := put(s, varying(newHead("a", 1, 10), "Accept", i), blob.Primary)
		must(t, err)
	}
	if deletions := s.Purge(ledger.Purge{Key: key, Version: 5}); len(deletions) != 8 || len(s.Variants(key)) > 0 {
		t.Errorf("%d deletions, and %d variants are left", len(deletions), len(s.Variants(key)))
	}
}
