package origin_test

import (
	"context"
	"crypto/tls"
	"errors"
	"io"
	"net"
	"net/http"
	"net/netip"
	"strings"
	"testing"

	"github.com/pcache/pcache/internal/node"
	"github.com/pcache/pcache/internal/nodetest"
	"github.com/pcache/pcache/internal/origin"
	"github.com/pcache/pcache/internal/rules"
)

// startParent answers plain requests itself, and leads every tunnel to secure.
func startParent(t *testing.T, secure *nodetest.Origin) *nodetest.Origin {
	return nodetest.StartOrigin(t, func(w http.ResponseWriter, r *http.Request) {
		switch {
		case r.Header.Get("Proxy-Authorization") != "Basic dTpwQHNz": // u:p@ss
			w.WriteHeader(http.StatusProxyAuthRequired)
		case r.Method != http.MethodConnect:
			w.Header().Set("Cache-Control", "max-age=60")
			_, _ = io.WriteString(w, r.RequestURI)
		default:
			far, err := net.Dial("tcp", strings.TrimPrefix(secure.URL, "https://"))
			if err != nil {
				return
			}
			near, _, _ := http.NewResponseController(w).Hijack()
			defer near.Close()
			_, _ = io.WriteString(near, "HTTP/1.1 200 OK\r\n\r\n")
			go func() {
				_, _ = io.Copy(far, near)
				_ = far.Close()
			}()
			_, _ = io.Copy(near, far)
		}
	})
}

// behind sets a parent, and a resolver that knows one private name and asks nobody.
func behind(t *testing.T, url string, except ...string) nodetest.Option {
	hosts, err := rules.ParseHosts(except)
	parent, parseErr := origin.ParseUpstream(url, hosts)
	if err := errors.Join(err, parseErr); err != nil {
		t.Fatal(err)
	}
	return func(cfg *node.Config) {
		cfg.Upstream, cfg.AllowOrigins = parent, nil
		cfg.LookupHost = func(_ context.Context, _, host string) ([]netip.Addr, error) {
			if host == "wiki.example.org" {
				return []netip.Addr{netip.MustParseAddr("10.0.0.1")}, nil
			}
			return nil, errors.New("no such host")
		}
	}
}

func withPassword(parent *nodetest.Origin, password string) string {
	return strings.Replace(parent.URL, "//", "//u:"+password+"@", 1)
}

func TestUpstreamCarriesEveryKindOfRequest(t *testing.T) {
	secure := nodetest.StartSecureOrigin(t, true, nodetest.Fresh())
	parent := startParent(t, secure)
	via := behind(t, withPassword(parent, "p%40ss"))
	tunnelling := nodetest.Start(t, via, secure.Trusted)
	tunnelling.Trust(&tls.Config{RootCAs: tunnelling.Config.OriginRoots}, false)
	intercepting := nodetest.Start(t, via, secure.Trusted, nodetest.WithRules(t, []string{"example.com"}))
	intercepting.Trust(intercepting.TLS(), true)
	for _, n := range []*nodetest.Node{tunnelling, intercepting} {
		for url, want := range map[string]string{"http://example.com//a?b": "http://example.com//a?b", "https://example.com/a": "/a"} {
			if got := n.Get(url, "Proxy-Authorization: the client's"); got.Body != want {
				t.Errorf("%s: %d %s", url, got.Status, got.Body)
			}
		}
	}
	if !intercepting.Get("https://example.com/a").Hit() || parent.Count() != 4 {
		t.Errorf("want a hit, after 4 requests to the parent and not %d", parent.Count())
	}
	if sent := secure.Requests(); strings.Contains(sent[len(sent)-1].Header.Get("Proxy-Authorization"), "Basic") {
		t.Error("the origin got the parent's password")
	}
}

func TestUpstreamExceptionsAndRefusals(t *testing.T) {
	direct, parent := nodetest.StartOrigin(t, nodetest.Fresh()), startParent(t, nil)
	n := nodetest.Start(t, behind(t, withPassword(parent, "wrong-password"), "127.0.0.0/8"))
	if got := n.Get(direct.URL + "/a"); got.Body != "/a" || parent.Count() > 0 {
		t.Errorf("an exception: %q, after %d requests to the parent", got.Body, parent.Count())
	}
	if got := n.Get("http://example.com/"); got.Status != http.StatusBadGateway || !strings.Contains(got.Body, "--upstream-proxy") || strings.Contains(got.Body, "wrong-password") {
		t.Errorf("a wrong password: %d %s", got.Status, got.Body)
	}
	if _, err := origin.ParseUpstream("http://u:se/cret@host", rules.Hosts{}); err == nil || strings.Contains(err.Error(), "cret") {
		t.Errorf("a bad URL: %v", err)
	}
}

func TestPrivateNamesBehindAParentAreNotShared(t *testing.T) {
	c := nodetest.StartCluster(t, 2, behind(t, withPassword(startParent(t, nil), "p%40ss")))
	for host, shared := range map[string]bool{"example.com": true, "wiki.example.org": false, "minio": false, "nas.local": false, "192.168.0.1": false} {
		if c.Nodes[0].Get("http://" + host); c.Nodes[1].Get("http://"+host).Hit() != shared {
			t.Errorf("%s: want shared to be %t", host, shared)
		}
	}
}

// A signature may cover Host. The parent stands in for port 443.
func TestHostKeepsItsSpellingInATunnel(t *testing.T) {
	secure := nodetest.StartSecureOrigin(t, true, func(w http.ResponseWriter, r *http.Request) { _, _ = io.WriteString(w, r.Host) })
	n := nodetest.Start(t, behind(t, withPassword(startParent(t, secure), "p%40ss")), secure.Trusted, nodetest.WithRules(t, []string{"example.com"}))
	for _, host := range []string{"example.com", "Example.COM:443"} {
		if got := n.Trust(n.TLS(), false).Get("https://" + host); got.Body != host {
			t.Errorf("%s: got %q", host, got.Body)
		}
	}
}
