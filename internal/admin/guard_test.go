package admin

import (
	"net/http"
	"net/http/httptest"
	"net/netip"
	"strings"
	"testing"

	"github.com/pcache/pcache/internal/metrics"
)

func TestGuard(t *testing.T) {
	const here, away = "127.0.0.1:1", "192.0.2.1:1"
	// A purge without a URL is refused by its handler, so it has passed the guard.
	const purge, passed = "DELETE /api/v1/object", http.StatusBadRequest
	for _, c := range []struct {
		name, token, route, client, host, field string
		want                                    int
	}{
		{"this machine writes", "", purge, here, "127.0.0.1:9128", "", passed},
		{"over IPv6", "", purge, "[::1]:1", "[::1]:9128", "", passed},
		{"its own page", "", purge, here, "localhost:9128", "Origin: http://localhost:9128", passed},
		{"another page", "", purge, here, "localhost:9128", "Origin: http://evil.example", 403},
		{"another port's page", "", purge, here, "localhost:9128", "Sec-Fetch-Site: same-site", 403},
		{"a rebound write", "", purge, here, "evil.example:9128", "", 403},
		{"a rebound read", "", "GET /api/v1/status", here, "localhost.evil.example", "", 403},
		{"a rebound dashboard", "", "GET /", here, "evil.example:9128", "", 403},
		{"its rebound figures", "", "GET /api/v1/dashboard", here, "evil.example:9128", "", 403},
		{"another machine reads", "", "GET /api/v1/status", away, "node:9128", "", 200},
		{"another machine writes", "t", purge, away, "192.0.2.2", "", 401},
		{"a wrong token", "t", purge, away, "192.0.2.2", "Authorization: Bearer u", 401},
		{"no token is set", "", purge, away, "192.0.2.2", "Authorization: Bearer ", 401},
		{"a forwarded address", "", purge, away, "192.0.2.2", "X-Forwarded-For: 127.0.0.1", 401},
		{"the token", "t", purge, away, "node.example", "Authorization: Bearer t", passed},
		{"another machine lists objects", "t", "GET /api/v1/objects", away, "192.0.2.2", "", 401},
		{"members", "t", "HEAD /api/v1/members", away, "192.0.2.2", "", 401},
		{"traffic", "", "GET /api/v1/traffic", away, "192.0.2.2", "", 401},
		{"it lists with the token", "t", "GET /api/v1/objects?limit=0", away, "192.0.2.2", "Authorization: Bearer t", 400},
		{"a rebound list", "", "GET /api/v1/objects", here, "evil.example:9128", "", 403},
		{"it purges a prefix", "t", "DELETE /api/v1/objects?prefix=a", away, "192.0.2.2", "", 401},
		{"it unpins", "t", "DELETE /api/v1/pin?target=a", away, "192.0.2.2", "", 401},
		{"it warms", "t", "POST /api/v1/warm?target=http://a.test/", away, "192.0.2.2", "", 401},
		{"it warms, and may not use the proxy", "t", "POST /api/v1/warm?target=http://a.test/", away, "192.0.2.2", "Authorization: Bearer t", 403},
		{"another page warms", "", "POST /api/v1/warm?target=http://a.test/", here, "localhost:9128", "Origin: http://evil.example", 403},
		{"health", "t", "GET /healthz", away, "node.example", "", 200},
		{"readiness", "t", "GET /readyz", away, "node.example", "", 503},
		{"the PAC file", "t", "GET /proxy.pac", away, "node.example", "", 200},
		{"metrics", "t", "GET /metrics", away, "node.example", "", 200},
	} {
		method, path, _ := strings.Cut(c.route, " ")
		r, w := httptest.NewRequest(method, path, nil), httptest.NewRecorder()
		r.RemoteAddr, r.Host = c.client, c.host
		if name, value, ok := strings.Cut(c.field, ": "); ok {
			r.Header.Set(name, value)
		}
		Handler(Config{
			Settings: func() Settings { return Settings{Token: c.token} }, Admits: netip.Addr.IsLoopback, Metrics: metrics.New(),
			Status: func() Status { return Status{} }, Ready: func() bool { return false },
		}).ServeHTTP(w, r)
		if w.Code != c.want || w.Header().Get("Cache-Control") != "no-store" {
			t.Errorf("%s: got %d %v, want %d", c.name, w.Code, w.Header(), c.want)
		}
	}
}
