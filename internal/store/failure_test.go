package store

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

// wantServed fills the store as a request does, and expects the whole body whatever becomes of the object.
func wantServed(t *testing.T, s *Store, meta *Meta, size int64) {
	t.Helper()
	content := contentOf(meta, size)
	_, r, err := s.Fill(t.Context(), meta, Home, newSource(content, nil), nil)
	must(t, err)
	defer r.Close()
	if got, err := drain(r); err != nil || !bytes.Equal(got, content) {
		t.Errorf("%s: %d of %d bytes, %v", meta.URL, len(got), size, err)
	}
}

func TestUnwritableFolderCostsOnlyCaching(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		dir := t.TempDir()
		obstacle := filepath.Join(dir, formatFolder)
		must(t, os.WriteFile(obstacle, nil, 0o600))
		s := openIn(t, dir, 1<<20, 8<<20)
		small := put(t, s, "a", Home, large)
		for _, announced := range []int64{3 << 20, UnknownSize} {
			time.Sleep(2 * retryAfter)
			wantServed(t, s, newMeta("b", 1, announced), 3<<20)
			synctest.Wait()
			wantHeld(t, s, "a", small)
		}
		wantBody(t, s.Get(small.ID), large)

		must(t, os.Remove(obstacle))
		time.Sleep(2 * retryAfter)
		later := put(t, s, "c", Home, large)
		wantBody(t, reopen(t, s).Get(later.ID), large)
	})
}

func TestDeletedFolderIsMadeAgain(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		s := open(t, 1, 8<<20)
		before, meta := put(t, s, "a", Home, large), newMeta("b", 1, large)
		w, err := s.Begin(meta, Home)
		must(t, err)
		r, err := w.object.Open(t.Context())
		must(t, err)
		defer r.Close()
		must(t, feed(w, contentOf(meta, large)))
		must(t, os.RemoveAll(filepath.Dir(s.disk.dir)))
		must(t, commit(w))
		if got, err := drain(r); err != nil || !bytes.Equal(got, contentOf(meta, large)) {
			t.Errorf("the request under way got %d bytes, %v", len(got), err)
		}
		if _, err := readAll(before); !errors.Is(err, os.ErrNotExist) {
			t.Errorf("reading a deleted object: %v", err)
		}
		time.Sleep(2 * retryAfter)
		after := put(t, s, "c", Home, large)
		wantHeld(t, s, "c", before, w.object, after)
		wantBody(t, reopen(t, s).Get(after.ID), large)
	})
}

func TestFileThatCannotBeRemovedStillCounts(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		s := open(t, 1, 2*large+large/2)
		stuck := put(t, s, "a", Home, large)
		path := pathOf(stuck)
		must(t, os.Remove(path))
		must(t, os.MkdirAll(filepath.Join(path, "obstacle"), 0o700))
		s.Drop(stuck)
		quiesce(s)
		b, c := put(t, s, "b", Home, large), put(t, s, "c", Home, large)
		if holds(s, b.ID) {
			t.Error("the room of the stuck file was given away")
		}
		must(t, os.Remove(filepath.Join(path, "obstacle")))
		time.Sleep(retryStuckAfter)
		wantHeld(t, s, "cd", c, put(t, s, "d", Home, large))
	})
}

func TestFullFilesystemGetsRoomBack(t *testing.T) {
	s := open(t, 1, 8<<20)
	a, b := put(t, s, "a", Home, large), put(t, s, "b", Home, large)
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
	w, err := s.Begin(newMeta("a", 1, large), Home)
	must(t, err)
	must(t, feed(w, noise()[:large]))
	if files := filesOf(s); len(files) > 0 {
		t.Error(files)
	}
	must(t, w.Commit())
	must(t, audit(s))
}
