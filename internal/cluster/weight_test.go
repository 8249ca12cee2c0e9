package cluster_test

import (
	"fmt"
	"io"
	"math"
	"net/http"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/pcache/pcache/internal/entry"
	"github.com/pcache/pcache/internal/node"
	"github.com/pcache/pcache/internal/nodetest"
)

func weight(w float64) nodetest.Option { return func(cfg *node.Config) { cfg.Weight = &w } }

func weighing(t *testing.T, weights ...float64) *nodetest.Cluster {
	c := nodetest.StartCluster(t, 0, noReplicas, noLocalCopies)
	for _, w := range weights {
		c.Add(weight(w))
	}
	c.Settle()
	return c
}

func getAll(t *testing.T, through *nodetest.Node, origin *nodetest.Origin, urls int) {
	t.Helper()
	for i := range urls {
		if path := fmt.Sprint("/", i); through.Get(origin.URL+path).Body != path {
			t.Fatalf("wrong body for %s", path)
		}
	}
	if origin.Count() != urls {
		t.Fatalf("the origin saw %d requests for %d URLs", origin.Count(), urls)
	}
}

func largeFile(t *testing.T, pieces int) *nodetest.Origin {
	content := strings.Repeat("x", pieces*entry.PieceSize)
	return nodetest.StartOrigin(t, func(w http.ResponseWriter, r *http.Request) {
		nodetest.AddFields(w.Header(), "Cache-Control: max-age=3600", `Etag: "a"`)
		http.ServeContent(w, r, "", time.Time{}, strings.NewReader(content))
	})
}

func TestSharesFollowTheStoresSizes(t *testing.T) {
	t.Parallel()
	const urls = 800
	c, origin := nodetest.StartCluster(t, 0, noReplicas, noLocalCopies), nodetest.StartOrigin(t, nodetest.Fresh())
	c.Add(func(cfg *node.Config) { cfg.Disk = 1 << 30 })
	c.Add(func(cfg *node.Config) { cfg.Disk, cfg.Memory = 0, 2<<30 })
	c.Add(func(cfg *node.Config) { cfg.Disk = 5 << 30 })
	runner := c.Add(weight(0))
	c.Settle()
	getAll(t, runner, origin, urls)
	for i, fair := range []float64{100, 200, 500, 0} {
		if got := c.Nodes[i].Metric("pcache_store_objects", "home"); math.Abs(got-fair) > 5*math.Sqrt(fair) {
			t.Errorf("node %d is home to %v objects, want about %v", i, got, fair)
		}
	}
}

func TestANodeOfWeightZeroIsGivenNothing(t *testing.T) {
	t.Parallel()
	c, origin := nodetest.StartCluster(t, 3, noLocalCopies), nodetest.StartOrigin(t, nodetest.Fresh())
	laptop := c.Add(weight(0))
	c.Settle()
	nodetest.Eventually(t, "both other servers hold a replica", func() bool {
		c.Nodes[0].Get(origin.URL)
		return len(c.Holding(origin.URL, "replica")) == 2
	})
	c.Nodes[0].Get(largeFile(t, 8).URL)
	if held := laptop.Metric("pcache_store_bytes"); held != 0 || !laptop.Get(origin.URL).Hit() {
		t.Errorf("it holds %v bytes, or cannot use the cluster", held)
	}
}

func TestWhatARunnerFetchedOutlivesIt(t *testing.T) {
	t.Parallel()
	c, small, large := weighing(t, 1, 1), nodetest.StartOrigin(t, nodetest.Fresh()), largeFile(t, 6)
	runner := c.Add(weight(0), func(cfg *node.Config) { cfg.UploadLimit = 8 << 20 })
	c.Settle()
	getAll(t, runner, small, 10)
	resp, err := runner.Open(http.MethodGet, large.URL, nil)
	if err != nil {
		t.Fatal(err)
	}
	if _, err := io.Copy(io.Discard, resp.Body); err != nil || resp.Body.Close() != nil {
		t.Fatal(err)
	}
	if err := runner.Shutdown(t.Context()); err != nil {
		t.Fatal(err)
	}
	getAll(t, c.Nodes[0], small, 10)
	if got := c.Nodes[0].Get(large.URL, "Cache-Control: only-if-cached"); len(got.Body) != 6*entry.PieceSize {
		t.Errorf("status %d, %s", got.Status, got.CacheStatus())
	}
}

func TestNodesThatAllWeighNothingShareEqually(t *testing.T) {
	t.Parallel()
	c, origin := weighing(t, 0, 0, 0), nodetest.StartOrigin(t, nodetest.Fresh())
	for _, n := range c.Nodes {
		if getAll(t, n, origin, 90); n.Metric("pcache_store_objects", "home") < 8 {
			t.Errorf("a node is home to %v of 90 objects", n.Metric("pcache_store_objects", "home"))
		}
	}
	server := c.Add(weight(1))
	c.Settle()
	getAll(t, server, origin, 90)
}

func TestANewWeightFetchesNothingAgain(t *testing.T) {
	t.Parallel()
	const urls = 150
	c, origin := weighing(t, 1, 1, 1, 1, 8), nodetest.StartOrigin(t, nodetest.Fresh())
	getAll(t, c.Nodes[0], origin, urls)
	for _, w := range []float64{0.01, 30, 0} {
		c.Nodes[4] = c.Nodes[4].Restart(weight(w))
		c.Settle()
		getAll(t, c.Nodes[0], origin, urls)
	}
	if home := c.Nodes[4].Metric("pcache_store_objects", "home"); home != 0 {
		t.Errorf("at weight 0 it is home to %v objects", home)
	}
}

func TestReplicasOutliveTheirHomeUnasked(t *testing.T) {
	t.Parallel()
	// A lease must outlast the time that it takes to notice the death, as it does by default.
	oneReplica := func(cfg *node.Config) { cfg.ReplicasPerNode, cfg.Interval = 1.0/6, 1500*time.Millisecond }
	c, origin := nodetest.StartCluster(t, 6, noLocalCopies, oneReplica), nodetest.StartOrigin(t, nodetest.Fresh())
	home := c.Nearest(origin.URL)[0]
	nodetest.Eventually(t, "there is a replica", func() bool {
		home.Get(origin.URL)
		return slices.ContainsFunc(c.Holding(origin.URL, "replica"), func(n *nodetest.Node) bool {
			held := n.Object(origin.URL)
			return held.Held != nil && held.Complete
		})
	})
	c.Kill(home)
	nodetest.Eventually(t, "the next home has the object", func() bool { return len(c.Holding(origin.URL, "home")) == 1 })
}

func TestARangeComesFromTheFormerHome(t *testing.T) {
	t.Parallel()
	c, content := weighing(t, 1, 0), strings.Repeat("x", 3<<20)+"end"
	origin := nodetest.StartOrigin(t, func(w http.ResponseWriter, r *http.Request) {
		nodetest.AddFields(w.Header(), "Cache-Control: max-age=3600")
		http.ServeContent(w, r, "", time.Time{}, strings.NewReader(content))
	})
	c.Nodes[0].Get(origin.URL)
	c.Add(weight(1e9))
	c.Settle()
	if got := c.Nodes[1].Get(origin.URL, "Range: bytes=-3"); got.Body != "end" || origin.Count() != 1 {
		t.Errorf("got %q with %s, and the origin %d requests", got.Body, got.CacheStatus(), origin.Count())
	}
}
