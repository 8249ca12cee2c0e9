package replay

import (
	"io"
	"net/http"
	"net/http/httptest"
	"sync"
	"testing"

	"github.com/pcache/pcache/internal/lab/origin"
	"github.com/pcache/pcache/internal/lab/trace"
)

// testProxy is a forward proxy that caches everything, and answers as told.
type testProxy struct {
	URL string

	mu          sync.Mutex
	cache       map[string][]byte
	asked       []string
	connections map[string]bool
}

// answer sends a client the body that the origin gave.
type answer func(w http.ResponseWriter, r *http.Request, body []byte)

func honestly(w http.ResponseWriter, _ *http.Request, body []byte) { _, _ = w.Write(body) }

func startProxy(t *testing.T, send answer) *testProxy {
	t.Helper()
	p := &testProxy{cache: map[string][]byte{}, connections: map[string]bool{}}
	server := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		body, err := p.lookUp(r)
		if err != nil {
			http.Error(w, err.Error(), http.StatusBadGateway)
			return
		}
		send(w, r, body)
	}))
	t.Cleanup(server.Close)
	p.URL = server.URL
	return p
}

func (p *testProxy) lookUp(r *http.Request) ([]byte, error) {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.asked = append(p.asked, r.RequestURI)
	p.connections[r.RemoteAddr] = true
	if body, ok := p.cache[r.RequestURI]; ok {
		return body, nil
	}
	response, err := http.Get(r.RequestURI)
	if err != nil {
		return nil, err
	}
	defer func() { _ = response.Body.Close() }()
	p.cache[r.RequestURI], err = io.ReadAll(response.Body)
	return p.cache[r.RequestURI], err
}

// seen returns the URLs asked for, in order, and over how many connections.
func (p *testProxy) seen() (urls []string, connections int) {
	p.mu.Lock()
	defer p.mu.Unlock()
	return p.asked, len(p.connections)
}

// setUp returns a replay of requests that cycle over one object of each size.
func setUp(t *testing.T, requests int, sizes []int64, proxies ...*testProxy) Config {
	t.Helper()
	server, err := origin.Start("127.0.0.1:0")
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { _ = server.Close() })

	cfg := Config{Origin: server.URL, Trace: &trace.Trace{}, Proxies: &Proxies{}}
	for i, size := range sizes {
		cfg.Trace.Objects = append(cfg.Trace.Objects, trace.Object{ID: trace.ID{byte(i)}, Size: size})
	}
	for i := range requests {
		cfg.Trace.Requests = append(cfg.Trace.Requests, uint32(i%len(sizes)))
	}
	for _, p := range proxies {
		if err := cfg.Proxies.Add(p.URL); err != nil {
			t.Fatal(err)
		}
	}
	return cfg
}

func mustRun(t *testing.T, cfg Config) Report {
	t.Helper()
	report, err := Run(t.Context(), cfg)
	if err != nil {
		t.Fatal(err)
	}
	return report
}
