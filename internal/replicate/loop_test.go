package replicate_test

import (
	"fmt"
	"net/http"
	"slices"
	"sync/atomic"
	"testing"
	"time"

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
	nodetest.Eventually(t, "the 6 and the 2 nodes nearest to the home hold the replicas", func() bool {
		for _, url := range []string{hot, hot, hot, warm} {
			turn++
			c.Nodes[turn%11].Get(url)
		}
		placed := func(url string, least, most int) bool {
			holders, home := c.Holding(url, "replica"), c.Nearest(url)[0].Key()
			neighbours := slices.SortedFunc(slices.Values(c.Nodes), func(a, b *nodetest.Node) int { return home.Compare(a.Key(), b.Key()) })
			return len(holders) >= least && len(holders) <= most &&
				!slices.ContainsFunc(neighbours[1:1+len(holders)], func(n *nodetest.Node) bool { return !slices.Contains(holders, n) })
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

func TestBurstGetsReplicasWithinTheInterval(t *testing.T) {
	t.Parallel()
	origin := nodetest.StartOrigin(t, nodetest.Fresh())
	// So long an interval never ends.
	c := nodetest.StartCluster(t, 10, noLocalCopies, func(cfg *node.Config) { cfg.Interval = time.Hour })
	nodes := c.Nearest(origin.URL)
	nodetest.Eventually(t, "the busy home refers the crowd to replicas", func() bool {
		nodes[9].Get(origin.URL)
		return c.Metric("pcache_answered_total", "replica") > 0
	})
	nodetest.Eventually(t, "the crowd has more replicas", func() bool { return len(c.Holding(origin.URL, "replica")) >= 6 })
}

// More replicas than a routing table has members.
func TestLeasesGoDownATreeAndCountsComeUp(t *testing.T) {
	const size = 48
	origin := nodetest.StartOrigin(t, nodetest.Fresh())
	c := nodetest.StartCluster(t, size, noLocalCopies)
	nodes := c.Nearest(origin.URL)
	nodetest.Eventually(t, "every other node holds a replica", func() bool {
		for range 20 {
			nodes[0].Get(origin.URL)
		}
		return c.Metric("pcache_store_objects", "replica") == size-1
	})
	// A head is under 300 bytes, so the home has served a few delegates and not the crowd.
	if sent := nodes[0].Metric("pcache_peer_bytes_total", "sent", "replica"); sent > 300*size/2 {
		t.Errorf("the home sent %v bytes of replicas", sent)
	}

	before, answered := nodes[0].Locate(origin.URL).Rate, nodes[0].Metric("pcache_answered_total")
	nodetest.Eventually(t, "the farthest node's hits count at the home", func() bool {
		for range 200 {
			nodes[size-1].Get(origin.URL)
		}
		return nodes[0].Locate(origin.URL).Rate > before+20
	})
	if nodes[0].Metric("pcache_answered_total") != answered {
		t.Error("the home answered them itself")
	}
}

func TestReplicasFollowDemandAndLapse(t *testing.T) {
	t.Parallel()
	origin := nodetest.StartOrigin(t, nodetest.Fresh())
	c := nodetest.StartCluster(t, 6, noLocalCopies, func(cfg *node.Config) { cfg.ReplicasPerNode = 4.0 / 6 })
	for _, urls := range [][2]string{{"/a", "/b"}, {"/b", "/a"}} {
		hot, cold := origin.URL+urls[0], origin.URL+urls[1]
		nodetest.Eventually(t, "the budget has gone to "+hot, func() bool {
			for _, n := range c.Nodes {
				n.Get(hot)
			}
			return len(c.Holding(hot, "replica")) >= 3 && len(c.Holding(cold, "replica")) <= 1
		})
	}
	nodetest.Eventually(t, "no replica is left", func() bool { return c.Metric("pcache_store_objects", "replica") == 0 })
}

func TestHolderThatMissedAVersionRepairsItself(t *testing.T) {
	t.Parallel()
	var changes atomic.Int64
	origin := nodetest.StartOrigin(t, func(w http.ResponseWriter, _ *http.Request) {
		w.Header().Set("Cache-Control", "max-age=3600")
		_, _ = fmt.Fprint(w, changes.Add(1))
	})
	c := nodetest.StartCluster(t, 4)
	nodes := c.Nearest(origin.URL)
	nodetest.Eventually(t, "all others hold a replica", func() bool {
		nodes[0].Get(origin.URL)
		return len(c.Holding(origin.URL, "replica")) == 3
	})
	c.Links.Silence(nodes[3])
	nodes[1].Get(origin.URL, "Cache-Control: no-cache")
	nodetest.Eventually(t, "its lease has lapsed", func() bool {
		return nodes[0].Get(origin.URL).Body == "2" && nodes[3].Object(origin.URL).Role != "replica"
	})
	c.Links.Heal()
	nodetest.Eventually(t, "it has the new version", func() bool { return nodes[0].Get(origin.URL).Body == nodes[3].Get(origin.URL).Body })
}

func TestMinCostSaysWhenItsTargetIsOutOfReach(t *testing.T) {
	t.Parallel()
	origin, warning := nodetest.StartOrigin(t, nodetest.Fresh()), nodetest.NewLogWatch("out of reach")
	c := nodetest.StartCluster(t, 4, func(cfg *node.Config) { cfg.Policy, cfg.TargetHops, cfg.Log = replicate.MinCost, 0.1, warning.Logger })
	next := 0
	nodetest.Eventually(t, "it says so", func() bool {
		next++ // no URL is asked for twice, so no replica can help
		c.Nodes[next%4].Get(fmt.Sprint(origin.URL, "/", next))
		return warning.Seen() && c.Nodes[0].Status().TargetOutOfReach && c.Metric("pcache_target_out_of_reach") > 0
	})
}
