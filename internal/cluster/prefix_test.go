package cluster_test

import (
	"fmt"
	"net/http"
	"os"
	"path/filepath"
	"sync/atomic"
	"testing"
	"time"

	"github.com/pcache/pcache/internal/nodetest"
)

func TestPurgeByPrefix(t *testing.T) {
	t.Parallel()
	var release atomic.Int32
	c := nodetest.StartCluster(t, 3, noReplicas)
	origin := nodetest.StartOrigin(t, func(w http.ResponseWriter, r *http.Request) {
		w.Header().Set("X-Release", fmt.Sprint(release.Load()))
		nodetest.Sized()(w, r)
	})
	paths := []string{"/old/1", "/old/2", "/old/3", "/old/4", "/old/5000000", "/older/6"}
	check := func(when, purged string) {
		t.Helper()
		for _, n := range c.Nodes {
			for i, path := range paths {
				want := purged
				if i == len(paths)-1 {
					want = "0"
				}
				if got := n.Get(origin.URL + path); got.Header.Get("X-Release") != want || got.Body != nodetest.SizedBody(path) {
					t.Errorf("%s, %s is of release %s, want %s", when, path, got.Header.Get("X-Release"), want)
				}
			}
		}
	}
	check("at first", "0")
	away := c.Nodes[2]
	c.Kill(away)
	release.Add(1)
	if got := c.Nodes[0].PurgePrefix(origin.URL + "/old/"); got.Objects != 5 || got.Bytes != 5000010 || got.AtLeast || got.Nodes != 2 || len(got.Missing) != 1 {
		t.Errorf("purged %+v", got)
	}
	nodetest.Eventually(t, "the pieces are deleted", func() bool { return c.Metric("pcache_store_bytes") < 1<<20 })

	// The purge outlives the nodes that heard it, and reaches the one that was away.
	c.Nodes[0], c.Nodes[1] = c.Nodes[0].Restart(), c.Nodes[1].Restart()
	away = away.Restart()
	c.Nodes = append(c.Nodes, away)
	c.Settle()
	nodetest.Eventually(t, "the node that was away has deleted its copies", func() bool { return away.Metric("pcache_store_objects") == 1 })
	check("after the purge", "1")
	before := origin.Count()
	if check("later", "1"); origin.Count() != before {
		t.Errorf("what was fetched after the purge cost %d more requests", origin.Count()-before)
	}
}

func TestPurgeByPrefixBarsAFetchUnderWay(t *testing.T) {
	t.Parallel()
	c := nodetest.StartCluster(t, 2, noReplicas)
	var requests atomic.Int32
	origin := nodetest.StartOrigin(t, func(w http.ResponseWriter, r *http.Request) {
		w.Header().Set("X-Request", fmt.Sprint(requests.Add(1)))
		if requests.Load() == 1 {
			c.Nodes[1].PurgePrefix("http://" + r.Host + "/")
		}
		nodetest.Fresh()(w, r)
	})
	c.Nodes[0].Get(origin.URL + "/a")
	for _, n := range c.Nodes {
		if got := n.Get(origin.URL + "/a"); got.Header.Get("X-Request") == "1" {
			t.Errorf("got the response from before the purge: %s", got.CacheStatus())
		}
	}
}

func TestASweepIsFinishedAfterARestart(t *testing.T) {
	t.Parallel()
	n, origin := nodetest.Start(t), nodetest.StartOrigin(t, nodetest.Sized())
	n.Get(origin.URL + "/old/1")
	n.Get(origin.URL + "/new/1")
	n.Stop()
	saved := fmt.Sprintf(`{"format":1,"prefixes":[{"prefix":%q,"version":%d}],"sweeping":true}`, origin.URL+"/old/", time.Now().UnixMilli())
	if err := os.WriteFile(filepath.Join(n.Config.Dir, "versions.json"), []byte(saved), 0o600); err != nil {
		t.Fatal(err)
	}
	n = n.Restart()
	nodetest.Eventually(t, "only the other object is left", func() bool { return n.Metric("pcache_store_objects") == 1 })
}
