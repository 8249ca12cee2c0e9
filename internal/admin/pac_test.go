package admin

import (
	"net/http"
	"net/http/httptest"
	"net/netip"
	"strings"
	"testing"

	"github.com/pcache/pcache/internal/metrics"
)

func TestPACNamesTheProxy(t *testing.T) {
	for _, c := range []struct{ listen, host, want string }{
		{"127.0.0.1:3128", "localhost:9128", "127.0.0.1:3128"},
		{"192.0.2.1:3128", `a";b`, "192.0.2.1:3128"},
		{"[2001:db8::1]:3128", "node", "[2001:db8::1]:3128"},
		{"0.0.0.0:3128", "192.0.2.1:9128", "192.0.2.1:3128"},
		{"[::]:8080", "cache.example", "cache.example:8080"},
		{"[::]:3128", "[2001:db8::1]:9128", "[2001:db8::1]:3128"},
		{"[::]:3128", "[2001:db8::1]", "[2001:db8::1]:3128"},
		{"[::]:3128", `[fe80::1%"x]:9128`, "[fe80::1]:3128"},
		{"[::]:3128", "[::ffff:192.0.2.1]:9128", "192.0.2.1:3128"},
		{"[::]:3128", `a";b`, ""},
		{"[::]:3128", "a;b:9128", ""},
		{"[::]:3128", "", ""},
	} {
		r, w := httptest.NewRequest(http.MethodGet, "/proxy.pac", nil), httptest.NewRecorder()
		r.Host = c.host
		Handler(Config{Proxy: netip.MustParseAddrPort(c.listen), Metrics: metrics.New()}).ServeHTTP(w, r)
		if c.want == "" && w.Code != http.StatusBadRequest || c.want != "" && !strings.Contains(w.Body.String(), `"PROXY `+c.want+`; DIRECT"`) {
			t.Errorf("%+v: got %d %s", c, w.Code, w.Body)
		}
	}
}
