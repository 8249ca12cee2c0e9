package entry

import (
	"io"
	"log/slog"
	"net/http"
	"net/netip"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/pcache/pcache/internal/blob"
	"github.com/pcache/pcache/internal/httpcache"
	"github.com/pcache/pcache/internal/keyspace"
	"github.com/pcache/pcache/internal/purge/ledger"
)

func must(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func open(t testing.TB, dir string) *Store {
	log := slog.New(slog.DiscardHandler)
	s := &Store{Blobs: blob.Open(blob.Config{Memory: 1 << 20, Disk: 8 << 20, Dir: dir, Log: log}), Ledger: ledger.New(), Log: log}
	t.Cleanup(s.Blobs.Close)
	return s
}

func newHead(name string, version uint64, size int64) *Head {
	url := "http://example.com/" + name
	return &Head{
		Response: httpcache.Restore(http.StatusOK, http.Header{"Cache-Control": {"max-age=60"}}, time.Unix(1700000000, 0)),
		ID:       ID{Key: keyspace.Of(url)}, URL: url, Size: size, BodyID: NewBodyID(), Version: version,
		Source: netip.MustParseAddr("192.0.2.1"),
	}
}

func varying(head *Head, field string, variant byte) *Head {
	head.Header.Set("Vary", field)
	head.Response = httpcache.Restore(head.Status, head.Header, head.Born)
	head.ID.Variant = httpcache.Variant{variant, field[0]}
	return head
}

func bodyOf(head *Head) string { return strings.Repeat(head.URL+"\n", int(head.Size))[:head.Size] }

func put(s *Store, head *Head, retention blob.Retention) (*Entry, error) {
	e, w, err := s.Create(head, retention)
	if err == nil {
		_, err = w.ReadFrom(strings.NewReader(bodyOf(head)))
	}
	if err == nil {
		err = w.Commit()
	}
	return e, err
}

func wantBody(t testing.TB, e *Entry) {
	t.Helper()
	r, err := e.Blob.Open(t.Context())
	must(t, err)
	defer r.Close()
	if got, err := io.ReadAll(r); err != nil || string(got) != bodyOf(e.Head) {
		t.Errorf("%s: %d bytes, %v", e.URL, len(got), err)
	}
}

// saved returns a folder that holds one entry, and that entry's file.
func saved(t testing.TB, head *Head) (dir, file string) {
	dir = t.TempDir()
	s := open(t, dir)
	_, err := put(s, head, blob.Primary)
	must(t, err)
	s.Blobs.Close()
	files, err := filepath.Glob(filepath.Join(dir, "v1", "*", "*"))
	if err != nil || len(files) != 1 {
		t.Fatal(files, err)
	}
	return dir, files[0]
}

func copyFile(t testing.TB, from, to string) {
	content, err := os.ReadFile(from)
	must(t, err)
	must(t, os.WriteFile(to, content, 0o600))
}
