package blob

import (
	"errors"
	"testing"
)

func TestAPinnedBlobOutlastsEviction(t *testing.T) {
	t.Parallel()
	s := open(t, 1<<20, 2<<20)
	// One has its own file, and one is in a pack whose other records go.
	pinned := []ID{put(t, s, "large", Spare, 300<<10).ID, putTogether(t, s, 100, numbered("small", 10)...)[3].ID}
	flood := func(round string) (left int) {
		for _, name := range numbered(round, 10) {
			put(t, s, name, Primary, 300<<10)
		}
		quiesce(s)
		for _, id := range pinned {
			if holds(s, id) {
				left++
			}
		}
		return left
	}
	s.Pin(pinned)
	s.Pin(pinned)
	s.Unpin(pinned)
	s.DropSpare(pinned[0])
	if left := flood("first"); left != 2 {
		t.Fatalf("%d of 2 pinned blobs are left", left)
	}
	if _, err := create(s, newLabel("too large", 1650<<10), Primary); !errors.Is(err, ErrNoRoom) {
		t.Errorf("a blob that needs the pinned room got %v", err)
	}
	if s.Unpin(pinned); flood("second") == 2 || s.PinnedBytes() != 0 {
		t.Errorf("they stay once unpinned, with %d bytes pinned", s.PinnedBytes())
	}
	must(t, audit(s))
}
