package cluster_test

import (
	"fmt"
	"io"
	"net/http"
	"slices"
	"sync"
	"testing"
	"time"

	"github.com/pcache/pcache/internal/node"
	"github.com/pcache/pcache/internal/nodetest"
	"github.com/pcache/pcache/internal/timing"
)

func TestFrozenHomeIsPassedOverAndThenAvoided(t *testing.T) {
	t.Parallel()
	c, origin := nodetest.StartCluster(t, 5, noReplicas), nodetest.StartOrigin(t, nodetest.Fresh())
	url := origin.URL + "/a"
	nodes := c.Nearest(url)
	nodes[3].Get(url)
	c.Links.Silence(nodes[0])
	if got := nodes[4].Get(url); got.Body != "/a" || nodes[4].Status().Peers != 3 {
		t.Errorf("body %q, %s, with %d peers", got.Body, got.CacheStatus(), nodes[4].Status().Peers)
	}
	c.Links.Heal()
	c.Settle()
}

func TestAllPeersFrozenIsNoError(t *testing.T) {
	t.Parallel()
	c, origin := nodetest.StartCluster(t, 8, noReplicas), nodetest.StartOrigin(t, nodetest.Fresh())
	url := origin.URL + "/a"
	asker := c.Nearest(url)[7]
	c.Links.Silence(asker)
	// Its budget lasts for three of the seven nearer nodes.
	if got := asker.Get(url); got.Body != "/a" || asker.Metric("pcache_lookup_hops_sum") > 3 {
		t.Errorf("body %q, %s", got.Body, got.CacheStatus())
	}
	if !asker.Get(url).Hit() {
		t.Error("the next request is no local hit")
	}
}

func TestSlowOriginIsNotTakenForAFrozenPeer(t *testing.T) {
	t.Parallel()
	origin := nodetest.StartOrigin(t, func(w http.ResponseWriter, _ *http.Request) {
		w.Header().Set("Cache-Control", "max-age=60")
		for _, piece := range []string{"slow ", "origin"} {
			time.Sleep(3 * timing.Silence)
			_, _ = io.WriteString(w, piece)
			_ = http.NewResponseController(w).Flush()
		}
	})
	c := nodetest.StartCluster(t, 4, noReplicas)
	var askers sync.WaitGroup
	for _, n := range c.Nearest(origin.URL)[1:] {
		askers.Go(func() {
			if got := n.Get(origin.URL); got.Body != "slow origin" {
				t.Errorf("got %q", got.Body)
			}
		})
	}
	if askers.Wait(); origin.Count() != 1 {
		t.Errorf("the origin saw %d requests", origin.Count())
	}
}

func TestPeerLostInMidBody(t *testing.T) {
	t.Parallel()
	for name, lose := range map[string]func(c *nodetest.Cluster, home, claimant *nodetest.Node){
		"the home dies":        func(c *nodetest.Cluster, home, _ *nodetest.Node) { c.Kill(home) },
		"the claimant dies":    func(c *nodetest.Cluster, _, claimant *nodetest.Node) { c.Kill(claimant) },
		"the home freezes":     func(c *nodetest.Cluster, home, _ *nodetest.Node) { c.Links.Silence(home) },
		"the claimant freezes": func(c *nodetest.Cluster, _, claimant *nodetest.Node) { c.Links.Silence(claimant) },
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			c, file := nodetest.StartCluster(t, 4, noReplicas), nodetest.StartDownload(t, 1, 900<<10)
			nodes := c.Nearest(file.URL)
			file.ReadHalf(nodes[3])
			bodies := []io.Reader{file.ReadHalf(nodes[1]), file.ReadHalf(nodes[2])}
			lose(c, nodes[0], nodes[3])
			file.Finish()
			for _, body := range bodies {
				file.ReadRest(body)
			}
		})
	}
}

func TestBodyIsNeverFinishedWithAnotherVersion(t *testing.T) {
	t.Parallel()
	c, file := nodetest.StartCluster(t, 3, noReplicas), nodetest.StartDownload(t, 1, 900<<10)
	nodes := c.Nearest(file.URL)
	file.ReadHalf(nodes[2])
	body := file.ReadHalf(nodes[1])
	file.Change(2, 900<<10) // the same length and the same head
	c.Kill(nodes[2])
	if rest, err := io.ReadAll(body); err == nil || len(rest) > 0 {
		t.Errorf("the client got %d more bytes, and %v", len(rest), err)
	}
}

func TestOnlyOtherNodeDiesDuringAStore(t *testing.T) {
	t.Parallel()
	c, file := nodetest.StartCluster(t, 2, noLocalCopies), nodetest.StartDownload(t, 1, 900<<10)
	nodes := c.Nearest(file.URL)
	body := file.ReadHalf(nodes[1])
	c.Kill(nodes[0])
	c.Settle()
	file.Finish()
	file.ReadRest(body)
	if got := nodes[1].Get(file.URL); !got.Hit() || got.Body != string(file.Content()) {
		t.Errorf("the next request: %s", got.CacheStatus())
	}
}

func TestJoinersTakeTheirShareFromNeighbours(t *testing.T) {
	t.Parallel()
	const urls = 60
	c, origin := nodetest.StartCluster(t, 2, noReplicas, noLocalCopies), nodetest.StartOrigin(t, nodetest.Fresh())
	for i := range urls {
		c.Nodes[i%2].Get(fmt.Sprint(origin.URL, "/", i))
	}
	moved := c.Metric("pcache_peer_bytes_total", "sent", "object")
	for range 8 {
		c.Add()
	}
	if c.Settle(); c.Metric("pcache_peer_bytes_total", "sent", "object") != moved {
		t.Error("the join itself moved objects")
	}
	for i := range urls {
		url := fmt.Sprint(origin.URL, "/", i)
		if got := c.Nodes[i%10].Get(url); !got.Hit() {
			t.Errorf("%s: %s", url, got.CacheStatus())
		}
	}
}

// Each of two nodes cannot reach the other, so both take themselves, or a third, for the home.
func TestNodesThatDisagreeOnTheHome(t *testing.T) {
	t.Parallel()
	c, origin := nodetest.StartCluster(t, 3, noReplicas), nodetest.StartOrigin(t, nodetest.Fresh())
	c.Links.Separate(c.Nodes[0], c.Nodes[1])
	for i := range 10 {
		var askers sync.WaitGroup
		for _, n := range c.Nodes {
			askers.Go(func() {
				if path := fmt.Sprint("/", i); n.Get(origin.URL+path).Body != path {
					t.Errorf("wrong body for %s", path)
				}
			})
		}
		askers.Wait()
	}
}

func TestPartitionHealsByItself(t *testing.T) {
	t.Parallel()
	for _, side := range []int{1, 3} {
		c, origin := nodetest.StartCluster(t, 6, noReplicas), nodetest.StartOrigin(t, nodetest.Fresh())
		apart := c.Nodes[6-side:]
		c.Links.Isolate(apart...)
		nodetest.Eventually(t, "the smaller side knows only itself", func() bool {
			return !slices.ContainsFunc(apart, func(n *nodetest.Node) bool { return n.Status().ClusterSize != side })
		})
		c.Links.Heal()
		c.Settle()
		if c.Nodes[0].Get(origin.URL); !c.Nodes[5].Get(origin.URL).Hit() {
			t.Errorf("no peer hit after %d nodes were cut off", side)
		}
	}
}

func TestLargeObjectSpreadsThroughItsDownloaders(t *testing.T) {
	t.Parallel()
	const size = 2 << 20
	c, file := nodetest.StartCluster(t, 12, noReplicas), nodetest.StartDownload(t, 1, size)
	var bodies []io.Reader
	for _, n := range c.Nodes {
		bodies = append(bodies, file.ReadHalf(n))
	}
	file.Finish()
	for _, body := range bodies {
		file.ReadRest(body)
	}
	for _, n := range c.Nodes {
		if copies := n.Metric("pcache_peer_bytes_total", "sent") / size; copies > 3.1 || file.Count() != 1 {
			t.Errorf("a node sent %.1f copies, and the origin %d", copies, file.Count())
		}
	}
}

func TestObjectTooLargeForItsHomeIsStillShared(t *testing.T) {
	t.Parallel()
	c, file := nodetest.StartCluster(t, 3, noReplicas), nodetest.StartDownload(t, 1, 900<<10)
	file.Finish()
	nodes := c.Nearest(file.URL)
	c.Nodes[slices.Index(c.Nodes, nodes[0])] = nodes[0].Restart(func(cfg *node.Config) { cfg.Memory, cfg.Disk = 100<<10, 0 })
	c.Settle()
	if nodes[2].Get(file.URL); !nodes[1].Get(file.URL).Hit() {
		t.Error("the second node went to the origin")
	}
}
