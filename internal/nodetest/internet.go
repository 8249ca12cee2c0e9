package nodetest

import (
	"context"
	"crypto/tls"
	"crypto/x509"
	"io"
	"log"
	"net"
	"net/http"
	"net/http/httptest"
	"net/netip"
	"sync"
	"sync/atomic"
	"testing"

	"github.com/pcache/pcache/internal/authority"
	"github.com/pcache/pcache/internal/node"
	"github.com/pcache/pcache/internal/origin"
	"github.com/pcache/pcache/internal/rules"
)

// Internet is a proxy on loopback behind which one handler stands for every
// host, so that tests can use real services' names and send nothing to them.
type Internet struct {
	// Proxy is its URL, and CA the certificate that all its hosts chain to, in PEM.
	Proxy string
	CA    []byte

	t       testing.TB
	hosts   *httptest.Server
	stopped atomic.Bool
}

// StartInternet serves until the test ends.
func StartInternet(t testing.TB, handler http.Handler) *Internet {
	t.Helper()
	ca, err := authority.Own(t.TempDir())
	if err != nil {
		t.Fatal(err)
	}
	hosts := httptest.NewUnstartedServer(handler)
	hosts.Config.ErrorLog = log.New(io.Discard, "", 0) // clients leave in the middle of handshakes
	hosts.EnableHTTP2, hosts.TLS = true, &tls.Config{
		GetCertificate: func(hello *tls.ClientHelloInfo) (*tls.Certificate, error) { return ca.Leaf(hello.ServerName) },
		NextProtos:     []string{"h2", "http/1.1"},
	}
	hosts.StartTLS()
	i := &Internet{CA: ca.PEM(), t: t, hosts: hosts}
	proxy := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if r.Method != http.MethodConnect {
			handler.ServeHTTP(w, r)
		} else if near, _, err := http.NewResponseController(w).Hijack(); err == nil {
			_, _ = io.WriteString(near, "HTTP/1.1 200 OK\r\n\r\n")
			if i.stopped.Load() {
				_ = near.Close()
				return
			}
			Splice(near, hosts.Listener.Addr().String())
		}
	}))
	i.Proxy = proxy.URL
	t.Cleanup(func() {
		proxy.Close()
		hosts.CloseClientConnections()
		hosts.Close()
	})
	return i
}

// Stop ends every host's HTTPS. The proxy still grants tunnels, and closes them at once.
func (i *Internet) Stop() {
	i.stopped.Store(true)
	i.hosts.CloseClientConnections()
}

// Reached has a node use this as its parent, and take every name for a public host.
func (i *Internet) Reached(cfg *node.Config) {
	var err error
	if cfg.Upstream, err = origin.ParseUpstream(i.Proxy, rules.Hosts{}); err != nil {
		i.t.Fatal(err)
	}
	cfg.OriginRoots = x509.NewCertPool()
	cfg.OriginRoots.AppendCertsFromPEM(i.CA)
	cfg.LookupHost = func(context.Context, string, string) ([]netip.Addr, error) {
		return []netip.Addr{netip.MustParseAddr("192.0.2.1")}, nil // only the parent dials
	}
}

// Splice joins a connection to an address, until either side closes.
func Splice(near net.Conn, address string) {
	defer near.Close()
	far, err := net.Dial("tcp", address)
	if err != nil {
		return
	}
	var upward sync.WaitGroup
	upward.Go(func() {
		_, _ = io.Copy(far, near)
		_ = far.Close()
	})
	_, _ = io.Copy(near, far)
	_ = near.Close()
	upward.Wait()
}
