package cluster_test

import (
	"fmt"
	"net/http"
	"os"
	"path/filepath"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/pcache/pcache/internal/node"
	"github.com/pcache/pcache/internal/nodetest"
)

// counting answers each request with its number.
func counting(before func(*http.Request)) http.HandlerFunc {
	var requests atomic.Int64
	return func(w http.ResponseWriter, r *http.Request) {
		number := requests.Add(1)
		before(r)
		w.Header().Set("Cache-Control", "max-age=3600")
		_, _ = fmt.Fprint(w, number)
	}
}

func atOnce(*http.Request) {}

func TestPurgeRemovesEveryCopy(t *testing.T) {
	t.Parallel()
	c, origin := nodetest.StartCluster(t, 8), nodetest.StartOrigin(t, counting(atOnce))
	for _, n := range c.Nodes {
		n.Get(origin.URL)
	}
	version := c.Nodes[0].Object(origin.URL).Version
	if purged := c.Nodes[3].Purge(origin.URL); purged.Nodes != 8 || len(c.Holding(origin.URL, "none")) != 8 {
		t.Fatalf("%d nodes confirmed, and %d hold nothing", purged.Nodes, len(c.Holding(origin.URL, "none")))
	}
	for _, n := range c.Nodes {
		if got := n.Get(origin.URL); got.Body != "2" || n.Object(origin.URL).Version <= version {
			t.Errorf("afterwards: %q, %s", got.Body, got.CacheStatus())
		}
	}
}

func TestFetchInFlightCannotUndoAPurge(t *testing.T) {
	t.Parallel()
	purged := make(chan struct{})
	origin := nodetest.StartOrigin(t, counting(func(r *http.Request) {
		select {
		case <-purged:
		case <-r.Context().Done():
		}
	}))
	c := nodetest.StartCluster(t, 3)
	nodes := c.Nearest(origin.URL)
	// The fetcher may hear of the purge only later.
	var fetch sync.WaitGroup
	fetch.Go(func() { nodes[2].Get(origin.URL) })
	nodetest.Eventually(t, "the fetch is under way", func() bool { return origin.Count() == 1 })
	c.Links.Separate(nodes[1], nodes[2])
	nodes[1].Purge(origin.URL)
	close(purged)
	fetch.Wait()
	if got := nodes[0].Get(origin.URL); got.Body != "2" {
		t.Errorf("the home answers %q", got.Body)
	}
	nodetest.Eventually(t, "the fetcher has let it go", func() bool { return nodes[2].Get(origin.URL).Body == "2" })
}

func TestAbsentNodesCatchUpOnPurges(t *testing.T) {
	t.Parallel()
	c, origin := nodetest.StartCluster(t, 4), nodetest.StartOrigin(t, counting(atOnce))
	for _, n := range c.Nodes {
		n.Get(origin.URL)
	}
	c.Links.Silence(c.Nodes[2])
	c.Nodes[3].Stop()
	c.Nodes[0].Purge(origin.URL)
	if got := c.Nodes[2].Get(origin.URL); got.Body != "1" {
		t.Errorf("a node that is cut off answers %q, and not from its fresh copy", got.Body)
	}
	c.Links.Heal()
	c.Nodes[3] = c.Nodes[3].Restart()
	nodetest.Eventually(t, "no node holds it", func() bool { return len(c.Holding(origin.URL, "none")) == 4 })
}

func TestUnsafeMethodOnAnUnstoredURLIsNoBroadcast(t *testing.T) {
	t.Parallel()
	c := nodetest.StartCluster(t, 6, func(cfg *node.Config) { cfg.Interval = time.Hour })
	origin := nodetest.StartOrigin(t, func(w http.ResponseWriter, _ *http.Request) { w.Header().Set("Cache-Control", "no-store") })
	const posts = 200
	before := c.Metric("pcache_peer_bytes_total", "sent", "control")
	for i := range posts {
		if _, err := c.Nodes[i%6].Try(http.MethodPost, fmt.Sprint(origin.URL, "/", i)); err != nil {
			t.Fatal(err)
		}
	}
	// One broadcast is over 400 bytes. The allowance is for the last gossip of the join.
	if grown := c.Metric("pcache_peer_bytes_total", "sent", "control") - before; grown > 40*posts {
		t.Errorf("%d POSTs caused %v bytes of control traffic", posts, grown)
	}
}

func TestVersionsRiseAcrossSkewRestartsAndHomes(t *testing.T) {
	t.Parallel()
	c, origin := nodetest.StartCluster(t, 3, noReplicas), nodetest.StartOrigin(t, counting(atOnce))
	c.Nodes = c.Nearest(origin.URL)
	// The home has run with its clock ten years ahead.
	ahead := uint64(time.Now().AddDate(10, 0, 0).UnixMilli())
	c.Nodes[0].Stop()
	ledger := fmt.Appendf(nil, `{"format":1,"clock":%d}`, ahead)
	if err := os.WriteFile(filepath.Join(c.Nodes[0].Config.Dir, "versions.json"), ledger, 0o600); err != nil {
		t.Fatal(err)
	}
	c.Nodes[0] = c.Nodes[0].Restart()
	last := ahead
	reload := func(when string) {
		c.Settle()
		asker := c.Nodes[len(c.Nodes)-1]
		body := asker.Get(origin.URL, "Cache-Control: no-cache").Body
		nodetest.Eventually(t, "the home has the new body "+when, func() bool { return c.Nodes[0].Get(origin.URL).Body == body })
		version := c.Nodes[0].Object(origin.URL).Version
		if version <= last {
			t.Errorf("%s, version %d follows %d", when, version, last)
		}
		last = version
	}
	reload("with a skewed clock")
	c.Kill(c.Nodes[0])
	reload("under a new home")
	for i, n := range c.Nodes {
		c.Nodes[i] = n.Restart(func(cfg *node.Config) { cfg.Disk = 0 })
	}
	reload("after a restart with empty stores")
}
