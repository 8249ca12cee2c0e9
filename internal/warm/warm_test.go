package warm_test

import (
	"encoding/json"
	"log/slog"
	"net/http"
	"net/netip"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/opencontainers/go-digest"
	oci "github.com/opencontainers/image-spec/specs-go/v1"
	"go.uber.org/goleak"

	"github.com/pcache/pcache/internal/metrics"
	"github.com/pcache/pcache/internal/mirror"
	"github.com/pcache/pcache/internal/node"
	"github.com/pcache/pcache/internal/nodetest"
	"github.com/pcache/pcache/internal/origin"
	"github.com/pcache/pcache/internal/replicate"
	"github.com/pcache/pcache/internal/route"
	"github.com/pcache/pcache/internal/rules"
	"github.com/pcache/pcache/internal/warm"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

func noCopies(cfg *node.Config) { cfg.Policy, cfg.KeepLocal = replicate.Off, false }

func TestWarmFetchesOnce(t *testing.T) {
	t.Parallel()
	c := nodetest.StartCluster(t, 3, noCopies)
	origin := nodetest.StartOrigin(t, func(w http.ResponseWriter, r *http.Request) {
		switch r.URL.Path {
		case "/moved":
			http.Redirect(w, r, "/target/7", http.StatusFound)
		case "/loop":
			http.Redirect(w, r, "/loop", http.StatusFound)
		case "/secret":
			w.Header().Set("Cache-Control", "private")
		case "/gone":
			http.NotFound(w, r)
		case "/broken":
			nodetest.AddFields(w.Header(), "Cache-Control: max-age=60", "Content-Length: 10")
		default:
			nodetest.Sized()(w, r)
		}
	})
	c.Nodes[2].Get(origin.URL+"/holes/5000000", "Range: bytes=0-9")
	for _, path := range []string{"/small/100", "/large/5000000", "/holes/5000000"} {
		size := int64(len(nodetest.SizedBody(path)))
		if got := c.Nodes[0].Warm(origin.URL+path, "", false); got.Result == nil || got.Result.Fetched != 1 || got.Result.Bytes != size {
			t.Fatalf("%s: %+v %+v", path, got, got.Result)
		}
		fetches := origin.Count()
		if got := c.Nodes[1].Warm(origin.URL+path, "", false); got.Result == nil || got.Result.Fetched != 0 || got.Result.Bytes != size {
			t.Errorf("%s again: %+v %+v", path, got, got.Result)
		}
		if got := c.Nodes[2].Get(origin.URL + path); got.Body != nodetest.SizedBody(path) || origin.Count() != fetches {
			t.Errorf("%s cost %d more requests: %s", path, origin.Count()-fetches, got.CacheStatus())
		}
	}
	if c.Nodes[0].Warm(origin.URL+"/moved", "", false); !c.Nodes[1].Get(origin.URL + "/target/7").Hit() {
		t.Error("a redirect's target is not stored")
	}
	for target, want := range map[string]string{
		origin.URL + "/secret": "(private)", origin.URL + "/gone": "404", origin.URL + "/loop": "redirects", origin.URL + "/broken": "broke off",
		"registry.test/app:1": "--mirror",
	} {
		if got := c.Nodes[0].Warm(target, "", false); got.Result != nil || !strings.Contains(got.Error, want) {
			t.Errorf("%s: %+v, want %q", target, got, want)
		}
	}
}

func TestAnotherMachineWarmsNothingOfThisOne(t *testing.T) {
	t.Parallel()
	server := nodetest.StartOrigin(t, nodetest.Sized())
	cfg := node.Defaults()
	cfg.Dir, cfg.Log = t.TempDir(), slog.New(slog.DiscardHandler)
	counters := metrics.New()
	origins := origin.NewClient(origin.Config{Timeout: nodetest.Timeout, Metrics: counters, Log: cfg.Log})
	defer origins.Close()
	core := node.StartCore(&cfg, route.Alone{}, origins, "1.1 pcache", counters)
	defer core.Close()
	target, _ := warm.ParseTarget(server.URL+"/1", "")
	for client, allowed := range map[string]bool{"192.0.2.9": false, "127.0.0.1": true} {
		_, err := (&warm.Warmer{Cache: core.Cache, Locator: core.Locator}).Warm(t.Context(), warm.Order{Target: target, Client: netip.MustParseAddr(client)})
		if (err == nil) != allowed {
			t.Errorf("%s warms a loopback origin: %v", client, err)
		}
	}
}

// putImage gives library/app:1 an index with two platforms, whose layers begin with one that they share. It returns the paths that each needs.
func putImage(hub *nodetest.Hub, version string) map[string][]string {
	const repository = "/v2/library/app/"
	blob := func(content string) oci.Descriptor {
		return oci.Descriptor{Digest: digest.Digest(hub.PutBlob("library/app", []byte(content)))}
	}
	paths, index := map[string][]string{}, oci.Index{}
	for _, arch := range []string{"amd64", "arm64"} {
		m := oci.Manifest{Config: blob("config " + arch + version), Layers: []oci.Descriptor{blob("base"), blob("layer " + arch + version)}}
		text, _ := json.Marshal(m)
		name := hub.PutManifest("library/app", oci.MediaTypeImageManifest, text)
		index.Manifests = append(index.Manifests, oci.Descriptor{Digest: digest.Digest(name), Platform: &oci.Platform{OS: "linux", Architecture: arch}})
		paths[arch] = []string{repository + "manifests/" + name}
		for _, part := range append(m.Layers, m.Config) {
			paths[arch] = append(paths[arch], repository+"blobs/"+part.Digest.String())
		}
	}
	text, _ := json.Marshal(index)
	name := hub.PutManifest("library/app", oci.MediaTypeImageIndex, text, "1")
	for arch := range paths {
		paths[arch] = append(paths[arch], repository+"manifests/"+name, repository+"manifests/1")
	}
	return paths
}

func pinned(n *nodetest.Node) (paths []string) {
	all, _ := n.List("")
	for _, o := range all.Objects {
		if o.Pinned && o.Copies >= 2 {
			paths = append(paths, strings.TrimPrefix(o.URL, "https://"+rules.DockerHub))
		}
	}
	slices.Sort(paths)
	return paths
}

func TestAnImageIsPinnedAndPulledOffline(t *testing.T) {
	t.Parallel()
	hub := nodetest.StartHub(t)
	c := nodetest.StartCluster(t, 3, noCopies, hub.Reached, nodetest.Mirroring(t, "docker.io"), func(cfg *node.Config) { cfg.Offline = time.Hour })
	putImage(hub, "old")
	if got := c.Nodes[0].Warm("app:1", "linux/s390x", false); !strings.Contains(got.Error, "only for linux/amd64, linux/arm64") {
		t.Errorf("another platform: %+v", got)
	}
	if got := c.Nodes[0].Warm("private/app", "", false); !strings.Contains(got.Error, "not public") {
		t.Errorf("a private image: %+v", got)
	}
	c.Nodes[0].Warm("app:1", "aarch64", true)
	// Once the tag has moved, pinning it again lets the old parts go.
	paths := putImage(hub, "new")["arm64"]
	if got := c.Nodes[1].Warm("docker.io/library/app:1", "linux/arm64", true); got.Result == nil || got.Result.Objects != 6 || got.Result.Fetched != 5 {
		t.Fatalf("%+v %+v", got, got.Result)
	}
	if got := pinned(c.Nodes[2]); !slices.Equal(got, slices.Sorted(slices.Values(paths))) {
		t.Errorf("pinned %v, want %v", got, paths)
	}

	hub.Override(func(w http.ResponseWriter, _ *http.Request) bool {
		w.WriteHeader(http.StatusServiceUnavailable)
		return true
	})
	for _, path := range paths {
		if got := c.Nodes[2].Pull(path, "Accept: "+mirror.AnyManifest+", */*"); got.Status != http.StatusOK || !strings.Contains(got.CacheStatus(), "detail=offline") {
			t.Errorf("%s: %d %s", path, got.Status, got.CacheStatus())
		}
	}
	if got := c.Nodes[2].Unpin("app:1"); got.Copies != 12 || len(pinned(c.Nodes[0])) > 0 {
		t.Errorf("unpinned %+v, which leaves %v", got, pinned(c.Nodes[0]))
	}
}
