package admin_test

import (
	"encoding/json"
	"io"
	"math"
	"net/http"
	"slices"
	"strings"
	"testing"

	"github.com/pcache/pcache/internal/admin"
	"github.com/pcache/pcache/internal/nodetest"
)

func get(t *testing.T, n *nodetest.Node, route string) nodetest.Answer {
	t.Helper()
	client := &http.Client{Transport: &http.Transport{DisableKeepAlives: true}, Timeout: nodetest.Timeout}
	resp, err := client.Get("http://" + n.AdminAddr().String() + route)
	if err != nil {
		t.Fatal(err)
	}
	defer resp.Body.Close()
	body, err := io.ReadAll(resp.Body)
	if err != nil {
		t.Fatal(err)
	}
	return nodetest.Answer{Status: resp.StatusCode, Header: resp.Header, Body: string(body)}
}

func dashboardOf(t *testing.T, n *nodetest.Node) (d admin.Dashboard) {
	t.Helper()
	if err := json.Unmarshal([]byte(get(t, n, "/api/v1/dashboard").Body), &d); err != nil {
		t.Fatal(err)
	}
	return d
}

func TestRoutes(t *testing.T) {
	n := nodetest.Start(t)
	for _, c := range []struct {
		route           string
		status          int
		mediaType, text string
	}{
		{"/", 200, "text/html", "<title>PCache"},
		{"/assets/main.js", 200, "text/javascript", "@ts-check"},
		{"/assets/style.css", 200, "text/css", "prefers-color-scheme"},
		{"/assets/none.js", 404, "application/json", "error"},
		{"/assets/..%2Fpage.go", 404, "application/json", "error"},
		{"/proxy.pac", 200, "application/x-ns-proxy-autoconfig", "PROXY " + n.ProxyAddr().String() + "; DIRECT"},
		{"/api/v1/dashboard?span=5m", 200, "application/json", `"hottest":[],"uncached":[]`},
		{"/api/v1/dashboard?span=2h", 400, "application/json", "span"},
		{"/api/v1/dashboard?span=-1s", 400, "application/json", "span"},
		{"/api/v1/dashboard?span=soon", 400, "application/json", "span"},
	} {
		if got := get(t, n, c.route); got.Status != c.status || !strings.HasPrefix(got.Header.Get("Content-Type"), c.mediaType) || !strings.Contains(got.Body, c.text) {
			t.Errorf("%s: got %+v", c.route, got)
		}
	}
	policy := get(t, n, "/").Header.Get("Content-Security-Policy")
	if !strings.Contains(policy, "default-src 'none'") || !strings.Contains(policy, "frame-ancestors 'none'") || strings.Contains(policy, "unsafe") {
		t.Errorf("the page's policy is %q", policy)
	}
}

func TestDashboardCountsAndKeepsSecrets(t *testing.T) {
	n, origin := nodetest.Start(t), nodetest.StartOrigin(t, nodetest.Fresh())
	for _, path := range []string{"/hot?v=1", "/signed?X-Amz-Signature=hush", "/opaque?t=hush0123456789abcdefghij"} {
		n.Get(origin.URL + path)
		n.Get(origin.URL + path)
	}
	for range 20 {
		n.Get(origin.URL + "/hot?v=1")
	}
	n.Get(origin.URL+"/once?q=hush", "Cache-Control: no-store")

	var d admin.Dashboard
	nodetest.Eventually(t, "all is counted", func() bool {
		d = dashboardOf(t, n)
		return d.History[len(d.History)-1].Requests == 27 && len(d.Uncached) == 1 && len(d.Hottest) == 3 && d.Hottest[0].Rate > d.Hottest[1].Rate
	})
	if now := d.History[len(d.History)-1]; now.Hits != 23 || now.SavedBytes != float64(21*len("/hot")+len("/signed/opaque")) {
		t.Errorf("the counters are %+v", now)
	}
	if hot := d.Hottest[0]; hot.URL != origin.URL+"/hot?v=1" || hot.Redacted || hot.Version != n.Object(hot.URL).Version || !d.Hottest[1].Redacted {
		t.Errorf("the hottest are %+v", d.Hottest)
	}
	if d.Uncached[0].Reason != "request-no-store" || d.KeySpace.Share != 1 {
		t.Errorf("got %+v and %+v", d.Uncached, d.KeySpace)
	}
	if body := get(t, n, "/api/v1/dashboard").Body; strings.Contains(body, "hush") {
		t.Errorf("a secret shows in %s", body)
	}
	n.Purge(origin.URL + "/hot?v=1")
	if hottest := dashboardOf(t, n).Hottest; len(hottest) != 2 {
		t.Errorf("after a purge the hottest are %+v", hottest)
	}
}

func TestDashboardOfACluster(t *testing.T) {
	c, url := nodetest.StartCluster(t, 3), nodetest.StartOrigin(t, nodetest.Fresh()).URL+"/hot"
	var shares float64
	for _, n := range c.Nodes {
		space := dashboardOf(t, n).KeySpace
		if shares += space.Share; space.Key != n.Key().String() || len(space.Peers) != 2 {
			t.Errorf("the key space is %+v", space)
		}
	}
	if math.Abs(shares-1) > 1e-9 {
		t.Errorf("the shares add up to %v", shares)
	}

	nearest := c.Nearest(url)
	lists := func(n *nodetest.Node, role string) bool {
		return slices.ContainsFunc(dashboardOf(t, n).Hottest, func(o admin.HotObject) bool {
			return o.URL == url && o.Role == role && o.Replicas == 2 && o.Rate > 0
		})
	}
	nodetest.Eventually(t, "the home and a replica list the object", func() bool {
		nearest[0].Get(url)
		return lists(nearest[0], "home") && lists(nearest[1], "replica")
	})
}
