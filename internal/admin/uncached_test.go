package admin_test

import (
	"crypto/tls"
	"io"
	"net/http"
	"strings"
	"testing"

	"github.com/pelletier/go-toml/v2"

	"github.com/pcache/pcache/internal/admin"
	"github.com/pcache/pcache/internal/node"
	"github.com/pcache/pcache/internal/nodetest"
	"github.com/pcache/pcache/internal/rules"
)

const largeSize = 2 << 20

func sendLarge(fields ...string) http.HandlerFunc {
	return func(w http.ResponseWriter, r *http.Request) {
		if nodetest.AddFields(w.Header(), fields...); r.URL.Path != "/small" {
			_, _ = io.WriteString(w, strings.Repeat("x", largeSize))
		}
	}
}

func awaitLarge(t *testing.T, n *nodetest.Node) admin.LargeUncached {
	t.Helper()
	var large []admin.LargeUncached
	nodetest.Eventually(t, "the download is listed", func() bool {
		large = dashboardOf(t, n).LargeUncached
		return len(large) == 1
	})
	return large[0]
}

func TestFollowingTheDashboardsRuleGivesAHit(t *testing.T) {
	for _, c := range []struct{ reason, response, request string }{
		{"private", "Cache-Control: private", "Cookie: a=hush"},
		{"no-store", "Cache-Control: no-store", "Accept: */*"},
		{"no-freshness", "Server: plain", "Accept: */*"},
		{"credentials", "Cache-Control: max-age=60", "Authorization: Bearer hush"},
		{"cookie", "Set-Cookie: a=b", "Accept: */*"},
		{"cookie", "Server: plain", "Cookie: a=hush"},
	} {
		t.Run(c.reason, func(t *testing.T) {
			n, origin := nodetest.Start(t), nodetest.StartOrigin(t, sendLarge(c.response, "Content-Type: application/zip"))
			url := origin.URL + "/files/1.0/a.zip?for=hush"
			n.Get(url, c.request)
			for range 150 {
				n.Get(origin.URL+"/small", c.request)
			}
			large := awaitLarge(t, n)
			if large.Reason != c.reason || large.Bytes != largeSize || strings.Contains(get(t, n, "/api/v1/dashboard").Body, "hush") {
				t.Fatalf("got %+v", large)
			}

			// Without hyphens, the keys are the names of Spec's fields.
			var config struct{ Rule []rules.Spec }
			if err := toml.Unmarshal([]byte(strings.ReplaceAll(large.Remedy.Setting, "override-", "override")), &config); err != nil {
				t.Fatal(err)
			}
			n = n.Restart(nodetest.WithRules(t, nil, config.Rule...))
			n.Get(url, c.request)
			if again := n.Get(url, c.request); !again.Hit() && !strings.Contains(again.CacheStatus(), "fwd=request; hops=0") {
				t.Errorf("got %s under:\n%s", again.CacheStatus(), large.Remedy.Setting)
			}
		})
	}
}

func TestInterceptingATunnelsHostGivesAHit(t *testing.T) {
	origin := nodetest.StartSecureOrigin(t, false, sendLarge("Cache-Control: max-age=60"))
	n := nodetest.Start(t, origin.Trusted)
	var trusting node.Config
	origin.Trusted(&trusting)
	n.Trust(&tls.Config{RootCAs: trusting.OriginRoots}, false).Get(origin.URL+"/a", "Connection: close")
	large := awaitLarge(t, n)
	host, advised := strings.CutPrefix(large.Remedy.Setting, "--intercept ")
	if !advised || large.TotalBytes < largeSize {
		t.Fatalf("got %+v", large)
	}
	n = n.Restart(nodetest.WithRules(t, []string{host}))
	n.Trust(n.TLS(), false).Get(origin.URL + "/a")
	if again := n.Get(origin.URL + "/a"); !again.Hit() {
		t.Errorf("got %s", again.CacheStatus())
	}
}

func TestARemedyKeepsTheNodesOwnRule(t *testing.T) {
	n := nodetest.Start(t, nodetest.WithRules(t, nil, rules.Spec{Hosts: []string{"127.0.0.1"}, Lifetime: "720h"}))
	n.Get(nodetest.StartOrigin(t, sendLarge("Cache-Control: private")).URL + "/a")
	if rule := awaitLarge(t, n).Remedy.Setting; !strings.Contains(rule, `lifetime = "720h"`) {
		t.Errorf("got %s", rule)
	}
}
