package nodetest

import (
	"bytes"
	"io"
	"math/rand/v2"
	"net/http"
	"strconv"
	"sync"
	"sync/atomic"
	"testing"
	"time"
)

// Download is an origin with one cacheable file. Its first response stops half
// way, until Finish or Break. Later ones are served at once, ranges too.
type Download struct {
	*Origin
	t       testing.TB
	content atomic.Pointer[[]byte]
	first   []byte

	once   sync.Once
	goOn   chan struct{}
	broken bool
}

// StartDownload serves size bytes that follow from seed, with no validator.
func StartDownload(t testing.TB, seed byte, size int) *Download {
	d := &Download{t: t, goOn: make(chan struct{})}
	d.Change(seed, size)
	d.first = d.Content()
	var started atomic.Bool
	d.Origin = StartOrigin(t, func(w http.ResponseWriter, r *http.Request) {
		AddFields(w.Header(), "Cache-Control: max-age=3600", "Content-Type: application/octet-stream")
		if started.Swap(true) {
			http.ServeContent(w, r, "", time.Time{}, bytes.NewReader(d.Content()))
			return
		}
		w.Header().Set("Content-Length", strconv.Itoa(size))
		_, _ = w.Write(d.first[:size/2])
		_ = http.NewResponseController(w).Flush()
		select {
		case <-d.goOn:
			if !d.broken {
				_, _ = w.Write(d.first[size/2:])
			}
		case <-r.Context().Done():
		}
	})
	return d
}

// Change gives the file other bytes from now on.
func (d *Download) Change(seed byte, size int) {
	content := make([]byte, size)
	_, _ = rand.NewChaCha8([32]byte{seed}).Read(content)
	d.content.Store(&content)
}

// Content returns the file's present bytes.
func (d *Download) Content() []byte { return *d.content.Load() }

// Finish sends the rest of the first response.
func (d *Download) Finish() { d.once.Do(func() { close(d.goOn) }) }

// Break ends the first response where it is.
func (d *Download) Break() {
	d.once.Do(func() {
		d.broken = true
		close(d.goOn)
	})
}

// ReadHalf asks for the file through a node, checks the first half, and returns the rest.
func (d *Download) ReadHalf(n *Node) io.ReadCloser {
	d.t.Helper()
	resp, err := n.Open(http.MethodGet, d.URL, nil)
	if err != nil {
		d.t.Error(err)
		return http.NoBody
	}
	d.t.Cleanup(func() { _ = resp.Body.Close() })
	half := make([]byte, len(d.first)/2)
	if _, err := io.ReadFull(resp.Body, half); err != nil || !bytes.Equal(half, d.first[:len(half)]) {
		d.t.Errorf("the first half is wrong: %s, %v", resp.Status, err)
	}
	return resp.Body
}

// ReadRest checks the second half.
func (d *Download) ReadRest(body io.Reader) {
	d.t.Helper()
	if rest, err := io.ReadAll(body); err != nil || !bytes.Equal(rest, d.first[len(d.first)/2:]) {
		d.t.Errorf("the second half is wrong: %d bytes, %v", len(rest), err)
	}
}
