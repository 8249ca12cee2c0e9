package scenario

import (
	"bytes"
	"fmt"
	"io"
	"math/rand/v2"
	"net"
	"net/http"
	"sync"
	"sync/atomic"
	"time"
)

// resource is a URL at the origin, with its history. Each change begins a new generation.
type resource struct {
	url     string
	size    int
	maxAge  time.Duration
	private bool
	// The origin thinks before it answers, and then takes transfer to send the body.
	think, transfer time.Duration

	mu sync.Mutex
	// ended holds when each past generation did. Its length is the present one.
	ended   []time.Time
	fetches int
	sent    atomic.Int64
}

var noise = sync.OnceValue(func() []byte {
	data := make([]byte, 16<<20)
	_, _ = rand.NewChaCha8([32]byte{}).Read(data)
	return data
})

func (r *resource) content(generation int) []byte {
	return noise()[generation*101+len(r.url)+r.size%997:][:r.size]
}

// change returns the new generation.
func (r *resource) change() int {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.ended = append(r.ended, time.Now())
	return len(r.ended)
}

func (r *resource) state() (generation, fetches int) {
	r.mu.Lock()
	defer r.mu.Unlock()
	return len(r.ended), r.fetches
}

// endedBefore reports whether a generation had been replaced by some moment.
func (r *resource) endedBefore(generation int, moment time.Time) bool {
	r.mu.Lock()
	defer r.mu.Unlock()
	return generation < len(r.ended) && r.ended[generation].Before(moment)
}

// ServeHTTP answers with what was current when the request came. X-Think makes it think longer.
func (r *resource) ServeHTTP(w http.ResponseWriter, req *http.Request) {
	if req.Method == http.MethodPut {
		w.Header().Set("Etag", fmt.Sprintf(`"%d"`, r.change()))
		return
	}
	r.mu.Lock()
	generation := len(r.ended)
	r.fetches++
	r.mu.Unlock()
	w.Header().Set("Etag", fmt.Sprintf(`"%d"`, generation))
	w.Header().Set("Content-Type", "application/octet-stream")
	w.Header().Set("Cache-Control", fmt.Sprint("max-age=", r.maxAge.Seconds()))
	if r.private {
		w.Header().Add("Cache-Control", "private")
		w.Header().Set("X-Client", req.Header.Get("X-Client"))
	}
	longer, _ := time.ParseDuration(req.Header.Get("X-Think"))
	select {
	case <-time.After(r.think + longer):
	case <-req.Context().Done():
		return
	}
	perByte := float64(r.transfer) / float64(r.size)
	http.ServeContent(paced{w, perByte, &r.sent}, req, "", time.Time{}, bytes.NewReader(r.content(generation)))
}

// paced sends a body at the origin's speed.
type paced struct {
	http.ResponseWriter
	perByte float64
	sent    *atomic.Int64
}

func (w paced) Write(p []byte) (int, error) {
	if err := http.NewResponseController(w.ResponseWriter).Flush(); err != nil {
		return 0, err
	}
	time.Sleep(time.Duration(w.perByte * float64(len(p))))
	w.sent.Add(int64(len(p)))
	return w.ResponseWriter.Write(p)
}

// listener accepts the connections that are sent to it.
type listener struct {
	conns  chan net.Conn
	closed chan struct{}
	close  sync.Once
}

func (l *listener) Accept() (net.Conn, error) {
	select {
	case conn := <-l.conns:
		return conn, nil
	case <-l.closed:
		return nil, io.EOF
	}
}

func (l *listener) Addr() net.Addr { return &net.TCPAddr{} }

func (l *listener) Close() error {
	l.close.Do(func() { close(l.closed) })
	return nil
}
