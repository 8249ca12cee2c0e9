package nodetest

import (
	"crypto/tls"
	"crypto/x509"
	"io"
	"log"
	"net/http"
	"net/http/httptest"
	"testing"

	"github.com/pcache/pcache/internal/authority"
	"github.com/pcache/pcache/internal/node"
	"github.com/pcache/pcache/internal/rules"
)

// StartSecureOrigin is StartOrigin over TLS, with HTTP/2 if asked. Its
// certificate is for 127.0.0.1 and example.com.
func StartSecureOrigin(t testing.TB, http2 bool, handler http.HandlerFunc) *Origin {
	return startOrigin(t, handler, func(server *httptest.Server) {
		server.EnableHTTP2 = http2
		server.Config.ErrorLog = log.New(io.Discard, "", 0) // tests refuse its certificate on purpose
		server.StartTLS()
	})
}

// Trusted has a node accept this origin's certificate.
func (o *Origin) Trusted(cfg *node.Config) {
	cfg.OriginRoots = x509.NewCertPool()
	cfg.OriginRoots.AddCert(o.certificate)
}

// WithRules has a node intercept these hosts or presets, under these rules.
func WithRules(t testing.TB, intercept []string, specs ...rules.Spec) Option {
	t.Helper()
	var groups []rules.Group
	for _, spec := range specs {
		group, err := spec.Compile()
		if err != nil {
			t.Fatal(err)
		}
		groups = append(groups, group)
	}
	set, err := rules.NewSet(intercept, groups)
	if err != nil {
		t.Fatal(err)
	}
	return func(cfg *node.Config) { cfg.Rules = set }
}

// TLS returns the settings of a client that trusts the node's CA, and no other.
func (n *Node) TLS() *tls.Config {
	n.t.Helper()
	ca, err := authority.Own(n.Config.Dir)
	if err != nil {
		n.t.Fatal(err)
	}
	roots := x509.NewCertPool()
	roots.AppendCertsFromPEM(ca.PEM())
	return &tls.Config{RootCAs: roots}
}

// Trust makes the node's client use these settings for HTTPS, and HTTP/2 if asked.
func (n *Node) Trust(config *tls.Config, http2 bool) *Node {
	n.client.CloseIdleConnections()
	n.client = Through(n.ProxyAddr().String())
	transport, _ := n.client.Transport.(*http.Transport)
	transport.TLSClientConfig, transport.ForceAttemptHTTP2 = config, http2
	return n
}
