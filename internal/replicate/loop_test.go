package replicate_test

import (
	"fmt"
	"net/http"
	"slices"
	"sync/atomic"
	"testing"

	"github.com/pcache/pcache/internal/node"
	"github.com/pcache/pcache/internal/nodetest"
	"github.com/pcache/pcache/internal/replicate"
)

func noLocalCopies(cfg *node.Config) { cfg.KeepLocal = false }

func TestHotObjectIsReplicatedAndRefreshed(t *testing.T) {
	t.Parallel()
	var changes atomic.Int64
	origin := nodetest.StartOrigin(t, func(w http.ResponseWriter, _ *http.Request) {
		w.Header().Set("Cache-Control", "max-age=4")
		_, _ = fmt.Fprint(w, changes.Add(1))
	})
	c, url := nodetest.StartCluster(t, 8, noLocalCopies), origin.URL+"/hot"
	for i := range 80 {
		c.Nodes[i%8].Get(url, "Accept: text/plain", "Referer: http://example.org/")
	}
	nodetest.Eventually(t, "all others hold a replica", func() bool { return len(c.Holding(url, "replica")) == 7 })
	first, fetched := c.Nearest(url)[0].Object(url).Version, origin.Count()

	// No client asks now, so only the home can have fetched.
	nodetest.Eventually(t, "all hold a higher version", func() bool {
		return !slices.ContainsFunc(c.Nodes, func(n *nodetest.Node) bool { o := n.Object(url); return o.Held == nil || o.Version <= first })
	})
	if origin.Count() != fetched+1 {
		t.Errorf("one expiry cost %d origin requests", origin.Count()-fetched)
	}
	if refresh := origin.Requests()[fetched].Header; refresh.Get("Accept") != "text/plain" || refresh.Get("Referer") != "" {
		t.Errorf("the refresh sent %v", refresh)
	}
	if got := c.Nearest(url)[7].Get(url); !got.Hit() || got.Body != fmt.Sprint(origin.Count()) {
		t.Errorf("a replica answered %q, %s", got.Body, got.CacheStatus())
	}
}

func TestReplicasAreNearestAndInProportion(t *testing.T) {
	t.Parallel()
	origin := nodetest.StartOrigin(t, nodetest.Fresh())
	c := nodetest.StartCluster(t, 12, noLocalCopies, func(cfg *node.Config) { cfg.ReplicasPerNode = 8.0 / 12 })
	hot, warm, turn := origin.URL+"/1", origin.URL+"/2", 0
	nodetest.Eventually(t, "the 6 and the 2 nearest nodes hold the replicas", func() bool {
		for _, url := range []string{hot, hot, hot, warm} {
			turn++
			c.Nodes[turn%11].Get(url)
		}
		placed := func(url string, least, most int) bool {
			holders := c.Holding(url, "replica")
			return len(holders) >= least && len(holders) <= most &&
				!slices.ContainsFunc(c.Nearest(url)[1:1+len(holders)], func(n *nodetest.Node) bool { return !slices.Contains(holders, n) })
		}
		return placed(hot, 5, 7) && placed(warm, 2, 2)
	})
}

func TestPolicyOffMakesNoReplicas(t *testing.T) {
	t.Parallel()
	origin := nodetest.StartOrigin(t, nodetest.Fresh())
	c := nodetest.StartCluster(t, 4, noLocalCopies, func(cfg *node.Config) { cfg.Policy = replicate.Off })
	url := origin.URL + "/hot"
	for i := range 40 {
		c.Nodes[i%4].Get(url)
	}
	nodetest.Eventually(t, "every node has heard of the demand", func() bool {
		return !slices.ContainsFunc(c.Nodes, func(n *nodetest.Node) bool { return n.Status().RequestRate == 0 })
	})
	if holders := c.Holding(url, "replica"); len(holders) > 0 || c.Metric("pcache_peer_bytes_total", "replica") > 0 {
		t.Errorf("%d replicas", len(holders))
	}
}
