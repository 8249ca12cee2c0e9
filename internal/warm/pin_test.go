package warm_test

import (
	"crypto/rand"
	"crypto/sha256"
	"fmt"
	"io"
	"net/http"
	"slices"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/pcache/pcache/internal/node"
	"github.com/pcache/pcache/internal/nodetest"
	"github.com/pcache/pcache/internal/rules"
)

func disk(bytes int64) nodetest.Option {
	return func(cfg *node.Config) { cfg.Memory, cfg.Disk = 1<<20, bytes }
}

// pinning returns the nodes that have pinned at least so many bytes.
func pinning(c *nodetest.Cluster, bytes int64) (nodes []*nodetest.Node) {
	for _, m := range c.Nodes[0].Members("", "").Members {
		if at := slices.IndexFunc(c.Nodes, func(n *nodetest.Node) bool { return n.Status().ID == m.ID }); at >= 0 && m.PinnedBytes >= bytes {
			nodes = append(nodes, c.Nodes[at])
		}
	}
	return nodes
}

func TestAPinOutlastsEvictionRestartsAndDeaths(t *testing.T) {
	t.Parallel()
	const path, size = "/pinned/5000000", 5000000
	c, origin := nodetest.StartCluster(t, 4, noCopies, disk(17<<20)), nodetest.StartOrigin(t, nodetest.Sized())
	if got := c.Nodes[0].Warm(origin.URL+path, "", true); got.Result == nil || got.Result.Copies != 2 {
		t.Fatalf("%+v", got)
	}
	twoHold := func() bool { return len(pinning(c, size)) == 2 }
	nodetest.Eventually(t, "two nodes have it on their disks", twoHold)
	for i, n := range c.Nodes {
		c.Nodes[i] = n.Restart()
	}
	c.Settle()
	flood := nodetest.StartOrigin(t, nodetest.Sized())
	for i := range 40 {
		c.Nodes[i%4].Get(fmt.Sprint(flood.URL, "/", i, "/3000000"))
	}
	for range 2 {
		nodetest.Eventually(t, "two nodes have it", twoHold)
		c.Kill(pinning(c, size)[0])
		if got := c.Nodes[len(c.Nodes)-1].Get(origin.URL + path); got.Body != nodetest.SizedBody(path) || origin.Count() != 1 {
			t.Fatalf("%d bytes after %d fetches: %s", len(got.Body), origin.Count(), got.CacheStatus())
		}
	}
}

func TestAPinThatDoesNotFitIsRefused(t *testing.T) {
	t.Parallel()
	c, origin := nodetest.StartCluster(t, 2, disk(2<<20)), nodetest.StartOrigin(t, nodetest.Sized())
	c.Add(disk(8 << 20))
	c.Settle()
	got := c.Nodes[0].Warm(origin.URL+"/1572864", "", true)
	if !strings.Contains(got.Error, "1.5 MiB on each of 2 nodes, and 1 had the room; the others have at most 1.0 MiB") {
		t.Errorf("%+v", got)
	}
	if all, _ := c.Nodes[0].List(""); len(all.Objects) != 1 || all.Objects[0].Pinned {
		t.Errorf("the refusal leaves %+v", all.Objects)
	}
}

func TestPinsYieldToFreshnessPurgesAndUnpin(t *testing.T) {
	t.Parallel()
	var version atomic.Int32
	c := nodetest.StartCluster(t, 3, noCopies)
	url := nodetest.StartOrigin(t, func(w http.ResponseWriter, _ *http.Request) {
		nodetest.AddFields(w.Header(), "Cache-Control: max-age=0", fmt.Sprintf(`Etag: "%d"`, version.Add(1)))
		_, _ = io.WriteString(w, fmt.Sprint(version.Load()))
	}).URL + "/"
	holders := func(want int) {
		t.Helper()
		nodetest.Eventually(t, fmt.Sprint(want, " nodes pin it"), func() bool { return len(pinning(c, 1)) == want })
	}
	c.Nodes[0].Warm(url, "", true)
	if got := c.Nodes[1].Get(url); got.Body != "2" {
		t.Errorf("the stale pinned copy answers with %q", got.Body)
	}
	holders(2)
	c.Nodes[2].Purge(url)
	if all, _ := c.Nodes[0].List(""); len(all.Objects) > 0 {
		t.Errorf("the purge leaves %+v", all.Objects)
	}
	c.Nodes[1].Get(url)
	holders(0)

	// A holder that was away does not bring the pin back.
	c.Nodes[0].Warm(url, "", true)
	holders(2)
	away := pinning(c, 1)[0]
	c.Kill(away)
	c.Nodes[0].Unpin(url)
	c.Nodes = append(c.Nodes, away.Restart())
	c.Settle()
	holders(0)
}

func TestAPinOutlastsASmallerDisk(t *testing.T) {
	t.Parallel()
	n, origin := nodetest.Start(t, disk(32<<20)), nodetest.StartOrigin(t, nodetest.Sized())
	n.Warm(origin.URL+"/pinned/1000000", "", true)
	for i := range 10 {
		n.Get(fmt.Sprint(origin.URL, "/", i, "/1000000"))
	}
	if got := n.Restart(disk(4 << 20)).Get(origin.URL + "/pinned/1000000"); !got.Hit() {
		t.Error(got.CacheStatus())
	}
}

func TestAPinKeepsThePiecesOfAPurgedURL(t *testing.T) {
	t.Parallel()
	content := strings.Repeat("layer", 1<<20)
	origin := nodetest.StartOrigin(t, func(w http.ResponseWriter, r *http.Request) {
		w.Header().Set("Content-Type", "application/octet-stream")
		http.ServeContent(w, r, "", time.Time{}, strings.NewReader(content))
	})
	c := nodetest.StartCluster(t, 2, nodetest.WithRules(t, nil, rules.Spec{Hosts: []string{"127.0.0.1"}, Path: `/(?P<sha256>\w{64})$`, Lifetime: "1h"}))
	url := func(folder string) string {
		return fmt.Sprintf("%s/%s/%x", origin.URL, folder, sha256.Sum256([]byte(content)))
	}
	c.Nodes[0].Warm(url("first"), "", false)
	nodetest.Eventually(t, "the content has its name", func() bool {
		return strings.Contains(c.Nodes[0].Get(url(rand.Text())).CacheStatus(), "same-content")
	})
	if got := c.Nodes[0].Warm(url("pinned"), "", true); got.Result == nil {
		t.Fatalf("%+v", got)
	}
	c.Nodes[1].Purge(url("first"))
	// Pieces are deleted in the order of their purges, so these going shows that the first have had their turn.
	other := nodetest.StartOrigin(t, nodetest.Sized()).URL + "/5000000"
	before := c.Metric("pcache_store_bytes")
	c.Nodes[0].Get(other)
	c.Nodes[1].Get(other)
	c.Nodes[1].Purge(other)
	nodetest.Eventually(t, "the purges have been carried out", func() bool { return c.Metric("pcache_store_bytes") < before+1<<20 })
	fetched := origin.Count()
	if got := c.Nodes[1].Get(url("pinned")); got.Body != content || origin.Count() != fetched {
		t.Errorf("%d bytes after %d more fetches", len(got.Body), origin.Count()-fetched)
	}
}
