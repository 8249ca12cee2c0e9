package piece_test

import (
	"bytes"
	"fmt"
	"io"
	"math/rand/v2"
	"net/http"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/pcache/pcache/internal/node"
	"github.com/pcache/pcache/internal/nodetest"
)

const mib = 1 << 20

var noise = sync.OnceValue(func() []byte {
	data := make([]byte, 65*mib)
	_, _ = rand.NewChaCha8([32]byte{}).Read(data)
	return data
})

// site is an origin with one large file.
type site struct {
	*nodetest.Origin
	t          *testing.T
	size       int
	generation atomic.Int64
	// asked sums the lengths of its responses, and requests counts them.
	asked, requests atomic.Int64
}

// quirk may change a request or its response's fields, and wraps the writer. n counts the requests from one.
type quirk func(w http.ResponseWriter, r *http.Request, n int64) http.ResponseWriter

func startSite(t *testing.T, size int, quirks ...quirk) *site {
	s := &site{t: t, size: size}
	s.Origin = nodetest.StartOrigin(t, func(w http.ResponseWriter, r *http.Request) {
		content, n := s.content(), s.requests.Add(1)
		nodetest.AddFields(w.Header(), "Cache-Control: max-age=3600", "Content-Type: application/octet-stream", fmt.Sprintf(`Etag: "%d"`, s.generation.Load()))
		w = counting{w, &s.asked}
		for _, quirk := range quirks {
			if w = quirk(w, r, n); w == nil {
				return
			}
		}
		http.ServeContent(w, r, "", time.Time{}, bytes.NewReader(content))
	})
	return s
}

func (s *site) content() []byte { return noise()[s.generation.Load():][:s.size] }

type counting struct {
	http.ResponseWriter
	bytes *atomic.Int64
}

func (w counting) Write(p []byte) (int, error) {
	w.bytes.Add(int64(len(p)))
	return w.ResponseWriter.Write(p)
}

func (w counting) Unwrap() http.ResponseWriter { return w.ResponseWriter }

// interrupted calls then once so many bytes have been sent.
type interrupted struct {
	http.ResponseWriter
	left int
	then func()
}

func (w *interrupted) Write(p []byte) (int, error) {
	if w.left >= 0 && w.left < len(p) {
		_ = http.NewResponseController(w.ResponseWriter).Flush()
		w.then()
	}
	w.left -= len(p)
	return w.ResponseWriter.Write(p)
}

// firstStops interrupts the first response.
func firstStops(after int, then func(*http.Request)) quirk {
	return func(w http.ResponseWriter, r *http.Request, n int64) http.ResponseWriter {
		if n > 1 {
			return w
		}
		return &interrupted{w, after, func() { then(r) }}
	}
}

func breakOff(*http.Request) { panic(http.ErrAbortHandler) }

func hang(r *http.Request) {
	<-r.Context().Done()
	breakOff(r)
}

// get checks the whole file.
func (s *site) get(n *nodetest.Node, fields ...string) nodetest.Answer {
	got := n.Get(s.URL, fields...)
	if got.Status != http.StatusOK || got.Body != string(s.content()) {
		s.t.Errorf("status %d with %d bytes, not the file's (%s)", got.Status, len(got.Body), got.CacheStatus())
	}
	return got
}

// getRange checks a range.
func (s *site) getRange(n *nodetest.Node, start, length int) nodetest.Answer {
	length = min(length, s.size-start)
	got := n.Get(s.URL, fmt.Sprintf("Range: bytes=%d-%d", start, start+length-1))
	if got.Body != string(s.content()[start:][:length]) || got.Header.Get("Content-Range") != fmt.Sprintf("bytes %d-%d/%d", start, start+length-1, s.size) {
		s.t.Errorf("%d+%d: status %d, %q, %d bytes (%s)", start, length, got.Status, got.Header.Get("Content-Range"), len(got.Body), got.CacheStatus())
	}
	return got
}

// begin reads the file's first bytes, and returns a function that checks the rest.
func (s *site) begin(n *nodetest.Node, first int) (finish func()) {
	resp, err := n.Open(http.MethodGet, s.URL, nil)
	if err != nil {
		s.t.Fatal(err)
	}
	s.t.Cleanup(func() { _ = resp.Body.Close() })
	got := make([]byte, s.size)
	if _, err := io.ReadFull(resp.Body, got[:first]); err != nil {
		s.t.Fatal(err)
	}
	return func() {
		if _, err := io.ReadFull(resp.Body, got[first:]); err != nil || !bytes.Equal(got, s.content()) {
			s.t.Errorf("the rest is wrong: %v", err)
		}
	}
}

// wantBytes checks that the origin has sent at most so much.
func (s *site) wantBytes(most int) {
	s.t.Helper()
	if sent := s.asked.Load(); sent > int64(most) {
		s.t.Errorf("the origin sent %d bytes in %d responses, want at most %d", sent, s.requests.Load(), most)
	}
}

// awaitHeld waits until the cluster has so much of the file.
func (s *site) awaitHeld(n *nodetest.Node, bytes int) {
	nodetest.Eventually(s.t, "the cluster has the pieces", func() bool {
		pieces := n.Locate(s.URL).Pieces
		return pieces != nil && pieces.HeldBytes == int64(bytes) && pieces.Bytes == int64(s.size)
	})
}

func noLocalCopies(cfg *node.Config) { cfg.KeepLocal = false }
