package proxy_test

import (
	"crypto/tls"
	"errors"
	"net/http"
	"net/netip"
	"strings"
	"testing"
	"time"

	"github.com/pcache/pcache/internal/node"
	"github.com/pcache/pcache/internal/nodetest"
	"github.com/pcache/pcache/internal/proxy"
)

func TestTheMirrorAndOtherMachines(t *testing.T) {
	const stranger, allowed, trusted = "198.51.100.7", "192.0.2.7", "192.0.2.8"
	hub := nodetest.StartHub(t)
	n := nodetest.Start(t, hub.Reached, nodetest.Mirroring(t, "docker.io", "*.example", "localhost"), func(cfg *node.Config) {
		cfg.AllowOrigins, cfg.AllowClients = nil, []netip.Prefix{netip.MustParsePrefix("192.0.2.0/24")}
		cfg.MirrorCredentialsFrom = []netip.Prefix{netip.MustParsePrefix(trusted + "/32")}
	})
	public, private := "/v2/team/app/blobs/"+hub.PutBlob("team/app", []byte("public")), "/v2/private/app/blobs/"+hub.PutBlob("private/app", []byte("private"))
	hub.Override(func(w http.ResponseWriter, r *http.Request) bool {
		switch r.Host {
		case "realm.example":
			w.Header().Set("Www-Authenticate", `Bearer realm="https://tokens.example:8443/"`)
			w.WriteHeader(http.StatusUnauthorized)
		case "redirect.example":
			http.Redirect(w, r, "https://cdn.example:8443/", http.StatusFound)
		case "cdn.example:8443":
			_, _ = w.Write([]byte("public"))
		case "localhost", "a.example:8443":
		default:
			return false
		}
		return true
	})
	const tag, none = "/v2/app/manifests/v1?ns=", "Accept: */*"
	token := "Authorization: Bearer " + hub.Token("private/app")
	for _, c := range []struct {
		client, target, field string
		status                int
		text                  string
		challenged            bool
	}{
		{"127.0.0.1", "/v2/", none, 200, "{}", true},
		{"127.0.0.1", tag + "a.example:8443", none, 200, "", false},
		{"127.0.0.1", tag + "localhost", none, 200, "", false},
		{stranger, public, none, 403, "--allow-clients", false},
		{allowed, "/v2/", none, 200, "{}", false},
		{allowed, public, none, 200, "public", false},
		{trusted, private, none, 401, "UNAUTHORIZED", true},
		{trusted, private, token, 200, "private", false},
		{allowed, private, none, 401, "UNAUTHORIZED", false},
		{allowed, private, token, 403, "--mirror-credentials-from", false},
		{allowed, tag + "localhost", none, 403, "may not reach", false},
		{allowed, tag + "a.example:8443", none, 403, "--tunnel-ports", false},
		{allowed, tag + "realm.example", none, 403, "--tunnel-ports", false},
		{allowed, tag + "redirect.example", none, 403, "--tunnel-ports", false},
		{allowed, public + "?ns=redirect.example", none, 403, "--tunnel-ports", false},
		{"127.0.0.1", public + "?ns=redirect.example", none, 200, "public", false},
	} {
		undo := proxy.Pretend(n.ProxyAddr(), c.client)
		got := n.Pull(c.target, c.field)
		undo()
		if got.Status != c.status || !strings.Contains(got.Body, c.text) || (got.Header["Www-Authenticate"] != nil) != c.challenged {
			t.Errorf("%+v: got %+v", c, got)
		}
	}
}

func TestATLSHelloIsTurnedAwayAtOnce(t *testing.T) {
	debug := nodetest.NewLogWatch("").Logger // which turns off the fast path
	for _, option := range []nodetest.Option{func(*node.Config) {}, func(cfg *node.Config) { cfg.Log = debug }} {
		n := nodetest.Start(t, option, func(cfg *node.Config) { cfg.HeaderTimeout = time.Hour })
		err := tls.Client(n.Dial(), &tls.Config{ServerName: "localhost"}).Handshake()
		if record, ok := errors.AsType[tls.RecordHeaderError](err); !ok || string(record.RecordHeader[:]) != "HTTP/" {
			t.Errorf("the handshake ended with %v", err)
		}
		if got := n.Metric("pcache_requests_total", "error"); got != 0 {
			t.Errorf("it counts as %v errors", got)
		}
	}
}
