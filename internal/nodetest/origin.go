package nodetest

import (
	"crypto/x509"
	"io"
	"net/http"
	"net/http/httptest"
	"sync"
	"testing"
)

// Origin is a web server that remembers what it was asked.
type Origin struct {
	URL         string
	certificate *x509.Certificate

	mu       sync.Mutex
	requests []*http.Request
}

// StartOrigin serves until the test ends.
func StartOrigin(t testing.TB, handler http.HandlerFunc) *Origin {
	return startOrigin(t, handler, (*httptest.Server).Start)
}

func startOrigin(t testing.TB, handler http.HandlerFunc, start func(*httptest.Server)) *Origin {
	o := &Origin{}
	server := httptest.NewUnstartedServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		o.mu.Lock()
		o.requests = append(o.requests, r.Clone(r.Context()))
		o.mu.Unlock()
		handler(w, r)
	}))
	t.Cleanup(func() {
		server.CloseClientConnections()
		server.Close()
	})
	start(server)
	o.URL, o.certificate = server.URL, server.Certificate()
	return o
}

// Fresh returns a handler whose bodies are their paths, fresh for an hour.
func Fresh() http.HandlerFunc {
	return func(w http.ResponseWriter, r *http.Request) {
		w.Header().Set("Cache-Control", "max-age=3600")
		_, _ = io.WriteString(w, r.URL.Path)
	}
}

// Requests returns the requests so far.
func (o *Origin) Requests() []*http.Request {
	o.mu.Lock()
	defer o.mu.Unlock()
	return o.requests[:len(o.requests):len(o.requests)]
}

// Count returns how many requests there have been.
func (o *Origin) Count() int { return len(o.Requests()) }
