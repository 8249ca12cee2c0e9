package cluster_test

import (
	"fmt"
	"io"
	"net/http"
	"slices"
	"strings"
	"sync"
	"testing"

	"github.com/pcache/pcache/internal/dht"
	"github.com/pcache/pcache/internal/node"
	"github.com/pcache/pcache/internal/nodetest"
	"github.com/pcache/pcache/internal/replicate"
)

func noReplicas(cfg *node.Config)    { cfg.Policy = replicate.Off }
func noLocalCopies(cfg *node.Config) { cfg.KeepLocal = false }

func TestMissIsStoredAtTheHome(t *testing.T) {
	t.Parallel()
	c, origin := nodetest.StartCluster(t, 5, noReplicas), nodetest.StartOrigin(t, nodetest.Fresh())
	url := origin.URL + "/a"
	nodes := c.Nearest(url)
	for i, step := range []struct {
		node         *nodetest.Node
		status, role string
	}{
		{nodes[4], "pcache; fwd=uri-miss; fwd-status=200; stored; hops=1;", "local"},
		{nodes[3], "pcache; hit; source=peer; hops=1;", "local"},
		{nodes[3], "pcache; hit; source=local; hops=0;", "local"},
		{nodes[0], "pcache; hit; source=local; hops=0;", "home"},
	} {
		got := step.node.Get(url)
		if got.Body != "/a" || !strings.HasPrefix(got.CacheStatus(), step.status) || step.node.Object(url).Role != step.role {
			t.Errorf("step %d: body %q, %s, role %s; want %s, role %s", i, got.Body, got.CacheStatus(), step.node.Object(url).Role, step.status, step.role)
		}
	}
	for _, metric := range []struct {
		name, label string
		want        float64
	}{
		{"pcache_requests_total", "miss", 1}, {"pcache_requests_total", "peer_hit", 1}, {"pcache_requests_total", "local_hit", 2},
		{"pcache_response_bytes_total", "local_hit", 4}, {"pcache_answered_total", "home", 2},
		{"pcache_store_objects", "home", 1}, {"pcache_store_objects", "local", 2},
		{"pcache_origin_requests_total", "", 1}, {"pcache_origin_bytes_total", "", 2},
		{"pcache_lookup_hops_count", "", 4}, {"pcache_lookup_hops_sum", "", 2}, {"pcache_cluster_size", "", 25},
	} {
		if got := c.Metric(metric.name, strings.Fields(metric.label)...); got != metric.want {
			t.Errorf("%s %s = %v, want %v", metric.name, metric.label, got, metric.want)
		}
	}
	where := nodes[2].Locate(url)
	if where.Home.ID != nodes[0].Status().ID || len(where.Holders) != 3 || where.Version != nodes[0].Object(url).Version {
		t.Errorf("locate = %+v", where)
	}
}

func TestNoLocalCopyIsKeptIfAskedNotTo(t *testing.T) {
	t.Parallel()
	c, origin := nodetest.StartCluster(t, 3, noReplicas, noLocalCopies), nodetest.StartOrigin(t, nodetest.Fresh())
	url := origin.URL + "/a"
	asker := c.Nearest(url)[2]
	asker.Get(url)
	if got := asker.Get(url); !strings.Contains(got.CacheStatus(), "source=peer") || asker.Object(url).Role != "none" {
		t.Errorf("%s, role %s; want a peer hit and no copy", got.CacheStatus(), asker.Object(url).Role)
	}
}

// More nodes than a bucket holds, so that some homes are outside the table.
func TestLargeCluster(t *testing.T) {
	c := nodetest.StartCluster(t, 50, noReplicas, noLocalCopies)
	t.Run("every home is one hop away", func(t *testing.T) { testLinks(t, c) })
	t.Run("each URL is fetched once", func(t *testing.T) { testSingleFetches(t, c) })
}

func testLinks(t *testing.T, c *nodetest.Cluster) {
	const urls = 200
	origin := nodetest.StartOrigin(t, nodetest.Fresh())
	asker := slices.MinFunc(c.Nodes, func(a, b *nodetest.Node) int { return a.Status().Peers - b.Status().Peers })
	long := func() float64 {
		return asker.Metric("pcache_lookup_hops_count") - asker.Metric("pcache_lookup_hops_bucket", "1")
	}
	// On a busy machine a home can be slow enough to be passed over, which costs a hop. So one round in a few must be clean.
	const rounds = 5
	for round := range rounds {
		before := long()
		for i := range urls {
			asker.Get(fmt.Sprint(origin.URL, "/", round, "/", i))
		}
		if long() == before && asker.Status().Links > 0 {
			return
		}
	}
	t.Errorf("in %d rounds, %v lookups took several hops, and %d made a link", rounds, long(), asker.Status().Links)
}

func testSingleFetches(t *testing.T, c *nodetest.Cluster) {
	const urls = 60
	size, origin := len(c.Nodes), nodetest.StartOrigin(t, nodetest.Fresh())
	for i := range urls {
		var askers sync.WaitGroup
		for j := range 4 {
			askers.Go(func() {
				if path := fmt.Sprint("/", i); c.Nodes[(7*i+13*j)%size].Get(origin.URL+path).Body != path {
					t.Errorf("wrong body for %s", path)
				}
			})
		}
		askers.Wait()
	}
	if origin.Count() != urls {
		t.Errorf("the origin saw %d requests for %d URLs", origin.Count(), urls)
	}
}

func TestDeadHomeIsNoError(t *testing.T) {
	t.Parallel()
	c, origin := nodetest.StartCluster(t, 4, noReplicas), nodetest.StartOrigin(t, nodetest.Fresh())
	url := origin.URL + "/a"
	nodes := c.Nearest(url)
	nodes[3].Get(url)
	c.Kill(nodes[0])
	// The next home finds the copy that the first asker kept.
	if got := nodes[2].Get(url); got.Body != "/a" || !got.Hit() || origin.Count() != 1 {
		t.Errorf("body %q, %s, after %d origin requests", got.Body, got.CacheStatus(), origin.Count())
	}
}

func TestStrangerGetsNothing(t *testing.T) {
	t.Parallel()
	c, origin := nodetest.StartCluster(t, 2), nodetest.StartOrigin(t, nodetest.Fresh())
	for _, member := range c.Nodes {
		member.Get(origin.URL + "/a")
	}
	refused := nodetest.NewLogWatch("secret")
	stranger := c.Add(func(cfg *node.Config) { cfg.Secrets, cfg.Log = []dht.Secret{dht.NewSecret()}, refused.Logger })
	nodetest.Eventually(t, "the stranger is told of its secret", refused.Seen)
	if got := stranger.Get(origin.URL + "/a"); got.Body != "/a" || got.Hit() {
		t.Errorf("body %q, %s; want the origin's", got.Body, got.CacheStatus())
	}
	if status := stranger.Status(); status.Peers != 0 || status.Ready || c.Nodes[0].Status().Peers != 1 {
		t.Errorf("the stranger's status is %+v", status)
	}
}

func TestRestartKeepsIdentityAndRejoins(t *testing.T) {
	t.Parallel()
	c := nodetest.StartCluster(t, 3)
	id := c.Nodes[2].Status().ID
	c.Nodes[2] = c.Nodes[2].Restart(func(cfg *node.Config) { cfg.Join = nil })
	c.Settle()
	if got := c.Nodes[2].Status().ID; got != id {
		t.Errorf("the id changed from %s to %s", id, got)
	}
}

func TestNothingPrivateIsShared(t *testing.T) {
	t.Parallel()
	origin := nodetest.StartOrigin(t, func(w http.ResponseWriter, r *http.Request) {
		w.Header().Set("Last-Modified", "Mon, 01 Jan 2024 00:00:00 GMT")
		nodetest.AddFields(w.Header(), r.Header["X-Answer-With"]...)
		_, _ = io.WriteString(w, r.Header.Get("X-Who"))
	})
	shared := nodetest.StartCluster(t, 3)
	unlisted := nodetest.StartCluster(t, 3, func(cfg *node.Config) { cfg.AllowOrigins = nil })
	for name, test := range map[string]struct {
		cluster *nodetest.Cluster
		fields  []string
	}{
		"private":       {shared, []string{"X-Answer-With: Cache-Control: private, max-age=60"}},
		"no-store":      {shared, []string{"X-Answer-With: Cache-Control: no-store, max-age=60"}},
		"authorization": {shared, []string{"X-Answer-With: Cache-Control: max-age=60", "Authorization: Basic YTpi"}},
		"token":         {shared, []string{"X-Answer-With: Cache-Control: max-age=60", "Private-Token: t"}},
		"key":           {shared, []string{"X-Answer-With: Cache-Control: max-age=60", "X-Api-Key: k"}},
		"cookie":        {shared, []string{"Cookie: session=1"}},
		"loopback":      {unlisted, []string{"X-Answer-With: Cache-Control: public, max-age=60"}},
	} {
		url := origin.URL + "/" + name
		nodes := test.cluster.Nearest(url)
		nodes[2].Get(url, append(test.fields, "X-Who: alice")...)
		if role := nodes[0].Object(url).Role; role != "none" {
			t.Errorf("%s: the home holds it as %s", name, role)
		}
		if got := nodes[1].Get(url, "X-Who: bob"); got.Body != "bob" {
			t.Errorf("%s: bob got %q", name, got.Body)
		}
	}
	if !unlisted.Nearest(origin.URL + "/loopback")[2].Get(origin.URL + "/loopback").Hit() {
		t.Error("a loopback origin's response is not cached on its own node")
	}
}
