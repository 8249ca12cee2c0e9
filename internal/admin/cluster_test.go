package admin_test

import (
	"fmt"
	"io"
	"net/http"
	"slices"
	"strings"
	"testing"

	"github.com/pcache/pcache/internal/admin"
	"github.com/pcache/pcache/internal/node"
	"github.com/pcache/pcache/internal/nodetest"
	"github.com/pcache/pcache/internal/replicate"
)

func noReplicas(cfg *node.Config) { cfg.Policy = replicate.Off }

func listed(n *nodetest.Node, url string) admin.Listed {
	all, _ := n.List("")
	if at := slices.IndexFunc(all.Objects, func(o admin.Listed) bool { return o.URL == url }); at >= 0 {
		return all.Objects[at]
	}
	return admin.Listed{}
}

func TestListHasEachURLOnce(t *testing.T) {
	t.Parallel()
	c := nodetest.StartCluster(t, 3, noReplicas)
	origin := nodetest.StartOrigin(t, func(w http.ResponseWriter, r *http.Request) {
		w.Header().Set("Vary", "Accept-Language")
		nodetest.Sized()(w, r)
	})
	const urls = 60
	for i := range urls {
		for _, n := range c.Nodes {
			n.Get(fmt.Sprint(origin.URL, "/small/", i), "Accept-Language: "+[]string{"de", "en"}[i%2])
		}
	}
	c.Nodes[0].Get(origin.URL+"/small/0", "Accept-Language: fr")
	c.Nodes[0].Get(origin.URL + "/signed/1?token=hunter2")
	c.Nodes[0].Get(origin.URL+"/part/9000000", "Range: bytes=0-9")
	c.Nodes[1] = c.Nodes[1].Restart() // its heads are on the disk alone
	c.Settle()

	all, pages := c.Nodes[2].List("limit=7&prefix=" + origin.URL + "/small/")
	seen := map[string]bool{}
	for _, o := range all.Objects {
		if seen[o.URL] = true; o.URL != fmt.Sprint(origin.URL, "/small/", o.Bytes) || o.Copies != 3 || o.Pinned {
			t.Errorf("listed %+v", o)
		}
	}
	if len(all.Objects) != urls || len(seen) != urls || pages < urls/7 || len(all.Missing) > 0 {
		t.Errorf("%d rows for %d of %d URLs, on %d pages, lacking %v", len(all.Objects), len(seen), urls, pages, all.Missing)
	}
	for query, want := range map[string]int{"search=SMALL/5": 11, "search=hunter": 0, "prefix=" + origin.URL + "/signed/1?t": 0, "search=signed": 1, "prefix=other.test/": 0} {
		if all, _ := c.Nodes[1].List(query); len(all.Objects) != want || strings.Contains(fmt.Sprint(all), "hunter") {
			t.Errorf("%s lists %v, want %d", query, all.Objects, want)
		}
	}
	if part := listed(c.Nodes[1], origin.URL+"/part/9000000"); part.Bytes != 9000000 || part.Copies != 0 {
		t.Errorf("a file of which one piece is held is listed as %+v", part)
	}
}

func TestAnswersNameASilentNode(t *testing.T) {
	t.Parallel()
	c := nodetest.StartCluster(t, 3)
	asker, silent := c.Nodes[0], c.Nodes[2].Status().ID
	nodetest.Eventually(t, "the members come on two pages", func() bool {
		first := asker.Members("0", "2")
		rest := asker.Members(first.Next, "2")
		return len(first.Members) == 2 && len(rest.Members) == 1 && rest.Next == "" && rest.Members[0].Name != "" && rest.Members[0].Weight == 10
	})
	c.Links.Silence(c.Nodes[2])
	objects, _ := asker.List("")
	for name, missing := range map[string][]admin.Missing{
		"objects": objects.Missing, "members": asker.Members("", "").Missing, "traffic": asker.Traffic().Missing,
		"purge": asker.PurgePrefix("a.test/").Missing, "unpin": asker.Unpin("http://a.test/").Missing,
	} {
		if !slices.ContainsFunc(missing, func(m admin.Missing) bool { return m.ID == silent && m.Why == admin.Silent }) {
			t.Errorf("%s lacks %v, want %s", name, missing, silent)
		}
	}
}

func TestTrafficIsSummedAndOutlivesARestart(t *testing.T) {
	t.Parallel()
	c := nodetest.StartCluster(t, 2)
	origin := nodetest.StartOrigin(t, func(w http.ResponseWriter, r *http.Request) {
		if r.URL.Path != "/my-diary" {
			nodetest.Sized()(w, r)
			return
		}
		w.Header().Set("Cache-Control", "no-store")
		_, _ = io.WriteString(w, "12345")
	})
	for _, n := range []*nodetest.Node{c.Nodes[0], c.Nodes[1], c.Nodes[1]} {
		n.Get(origin.URL + "/1000")
	}
	c.Nodes[1].Get(origin.URL + "/my-diary")
	host := strings.TrimPrefix(origin.URL, "http://")
	summed := func() bool {
		got := c.Nodes[0].Traffic()
		return got.Requests == 4 && got.SavedBytes == 2000 && got.FetchedBytes == 1000 && got.UncachedBytes == 5 &&
			got.Hosts[0].Name == host && got.Files[0].Name == origin.URL+"/1000" && got.Files[0].SavedBytes == 2000 &&
			got.Uncached[0].Host == host && got.Uncached[0].Reason == "no-store" && got.Uncached[0].Remedy.Advice != "" && !strings.Contains(fmt.Sprint(got), "diary")
	}
	nodetest.Eventually(t, "both nodes' traffic is summed", summed)
	c.Nodes[1] = c.Nodes[1].Restart()
	c.Settle()
	nodetest.Eventually(t, "it is the same after a restart", summed)

	c.Nodes[1].Change(func(cfg *node.Config) { cfg.ShareHosts = false })
	if there, here := c.Nodes[0].Traffic(), c.Nodes[1].Traffic(); len(there.Uncached) > 0 || len(here.Uncached) != 1 {
		t.Errorf("with its hosts kept to itself, another node sees %v, and itself %v", there.Uncached, here.Uncached)
	}
}

func TestPrivateOriginsAreNamedOnlyOnTheirNode(t *testing.T) {
	t.Parallel()
	c := nodetest.StartCluster(t, 2, func(cfg *node.Config) { cfg.AllowOrigins = nil })
	url := nodetest.StartOrigin(t, nodetest.Sized()).URL + "/10"
	if got := c.Nodes[0].Warm(url, "", true); got.Result == nil || got.Result.Copies != 1 {
		t.Fatalf("pinned %+v", got)
	}
	c.Nodes[0].Get(url)
	nodetest.Eventually(t, "its own node names it", func() bool { return len(c.Nodes[0].Traffic().Files) == 1 })
	if own, other := listed(c.Nodes[0], url), listed(c.Nodes[1], url); !own.Pinned || other.URL != "" {
		t.Errorf("its own node lists %+v, and the other %+v", own, other)
	}
	if got := c.Nodes[1].Traffic(); len(got.Hosts)+len(got.Files) > 0 {
		t.Errorf("the other node sees %+v", got)
	}
}
