package blob

import (
	"bytes"
	"errors"
	"os"
	"path/filepath"
	"syscall"
	"testing"
	"testing/synctest"
	"time"
)

// wantServed writes a body, and expects a reader to get all that the write took, whatever becomes of the blob.
func wantServed(t *testing.T, s *Store, meta *label, size int64) {
	t.Helper()
	content := contentOf(meta, size)
	w, err := create(s, meta, Primary)
	must(t, err)
	r, err := w.blob.Open(t.Context())
	must(t, err)
	defer r.Close()
	taken, refusal := w.ReadFrom(bytes.NewReader(content))
	if refusal == nil {
		must(t, w.Commit())
	} else if w.Abort(refusal); !errors.Is(refusal, ErrNoRoom) {
		t.Fatal(refusal)
	}
	if got, err := drain(r); !errors.Is(err, refusal) || !bytes.Equal(got, content[:taken]) {
		t.Errorf("%s: %d of %d bytes, %v", meta.Name, len(got), taken, err)
	}
}

func TestUnwritableFolderCostsOnlyCaching(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		dir := t.TempDir()
		obstacle := filepath.Join(dir, formatFolder)
		must(t, os.WriteFile(obstacle, nil, 0o600))
		s := openIn(t, dir, 1<<20, 8<<20)
		small := put(t, s, "a", Primary, large)
		for _, announced := range []int64{3 << 20, UnknownSize} {
			time.Sleep(2 * retryAfter)
			wantServed(t, s, newLabel("b", announced), 3<<20)
			synctest.Wait()
			wantHeld(t, s, "a", small)
		}
		wantBody(t, get(s, small.ID), large)

		must(t, os.Remove(obstacle))
		time.Sleep(2 * retryAfter)
		later := put(t, s, "c", Primary, large)
		wantBody(t, get(reopen(t, s), later.ID), large)
	})
}

func TestDeletedFolderIsMadeAgain(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		s := open(t, 1, 8<<20)
		before, meta := put(t, s, "a", Primary, large), newLabel("b", large)
		w, err := create(s, meta, Primary)
		must(t, err)
		r, err := w.blob.Open(t.Context())
		must(t, err)
		defer r.Close()
		must(t, feed(w, contentOf(meta, large)))
		must(t, os.RemoveAll(filepath.Dir(s.disk.dir)))
		must(t, commit(w))
		if got, err := drain(r); err != nil || !bytes.Equal(got, contentOf(meta, large)) {
			t.Errorf("the request under way got %d bytes, %v", len(got), err)
		}
		if _, err := readAll(before); !errors.Is(err, os.ErrNotExist) {
			t.Errorf("reading a deleted blob: %v", err)
		}
		time.Sleep(2 * retryAfter)
		after := put(t, s, "c", Primary, large)
		wantHeld(t, s, "c", before, w.blob, after)
		wantBody(t, get(reopen(t, s), after.ID), large)
	})
}

func TestFileThatCannotBeRemovedStillCounts(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		s := open(t, 1, 2*large+large/2)
		stuck := put(t, s, "a", Primary, large)
		path := pathOf(stuck)
		must(t, os.Remove(path))
		must(t, os.MkdirAll(filepath.Join(path, "obstacle"), 0o700))
		stuck.Drop()
		quiesce(s)
		b, c := put(t, s, "b", Primary, large), put(t, s, "c", Primary, large)
		if holds(s, b.ID) {
			t.Error("the room of the stuck file was given away")
		}
		must(t, os.Remove(filepath.Join(path, "obstacle")))
		time.Sleep(retryStuckAfter)
		wantHeld(t, s, "cd", c, put(t, s, "d", Primary, large))
	})
}

func TestFullFilesystemGetsRoomBack(t *testing.T) {
	s := open(t, 1, 8<<20)
	a, b := put(t, s, "a", Primary, large), put(t, s, "b", Primary, large)
	for range 2 {
		if err := s.diskFailed(&os.PathError{Err: syscall.ENOSPC}); !errors.Is(err, ErrNoRoom) {
			t.Error(err)
		}
		s.disk.failed = s.disk.failed.Add(time.Hour) // so that the second failure falls in the same pause
	}
	wantHeld(t, s, "b", a, b)
}

func TestClosedStoreLeavesItsFolderAlone(t *testing.T) {
	s := open(t, 1, 8<<20)
	s.Close()
	w, err := create(s, newLabel("a", large), Primary)
	must(t, err)
	must(t, feed(w, noise()[:large]))
	if files := filesOf(s); len(files) > 0 {
		t.Error(files)
	}
	must(t, w.Commit())
	must(t, audit(s))
}
