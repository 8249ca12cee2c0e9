package entry

import (
	"fmt"
	"net/http"
	"os"
	"reflect"
	"testing"

	"github.com/pcache/pcache/internal/blob"
)

type goldenEntry struct {
	head      *Head
	retention blob.Retention
}

// golden is what the folders in testdata hold. They are never written again: every later release must open them.
func golden(packed bool) (entries []goldenEntry) {
	add := func(head *Head, retention blob.Retention) {
		head.BodyID = BodyID{byte(1 + len(entries))}
		entries = append(entries, goldenEntry{head, retention})
	}
	full := newHead("full?q=%2F", 1700000000123, 1000)
	full.Epoch, full.Refetch, full.Refetchable = 7, http.Header{"Accept-Encoding": {"gzip"}}, true
	full.Header["X-Bytes"] = []string{"caf\xe9", "second"}
	add(full, blob.Primary)
	add(newHead("empty", 1, 0), blob.Primary)
	add(newHead("blocks", 2, 64<<10+10), blob.Exclusive)
	add(varying(newHead("varies", 3, 20), "Accept", 1), blob.Spare)
	add(varying(newHead("varies", 4, 30), "Accept", 2), blob.Spare)
	for i := 0; packed && i < 3; i++ { // beside one record that was erased
		add(newHead(fmt.Sprint("more", i), 1, 100), blob.Primary)
	}
	return entries
}

func TestVersion1FoldersOpen(t *testing.T) {
	for folder, entries := range map[string][]goldenEntry{"testdata/version1": golden(false), "testdata/version1-packed": golden(true)} {
		dir := t.TempDir()
		must(t, os.CopyFS(dir, os.DirFS(folder)))
		s, count := open(t, dir), 0
		if s.Blobs.Each(func(blob.Held) { count++ }); count != len(entries) {
			t.Errorf("%s has %d entries", folder, count)
		}
		for _, want := range entries {
			e := s.Get(want.head.ID)
			if e == nil {
				t.Fatalf("%s is missing", want.head.URL)
			}
			if wantBody(t, e); !reflect.DeepEqual(e.Head, want.head) || e.Blob.Retention() != want.retention {
				t.Errorf("got %+v as %d, want %+v", e.Head, e.Blob.Retention(), want.head)
			}
		}
	}
}

func FuzzHead(f *testing.F) {
	for _, e := range golden(false) {
		text, err := e.head.Encode(e.head.Size)
		must(f, err)
		f.Add(text)
	}
	f.Fuzz(func(t *testing.T, text []byte) {
		head, err := decodeHead(text)
		if err != nil {
			return
		}
		text, err = head.Encode(head.Size)
		must(t, err)
		again, err := decodeHead(text)
		if must(t, err); len(head.Refetch) == 0 {
			head.Refetch = nil // an empty one is not written
		}
		if len(head.Digest) == 0 {
			head.Digest = nil
		}
		if !reflect.DeepEqual(head, again) {
			t.Errorf("%+v comes back as %+v", head, again)
		}
	})
}
