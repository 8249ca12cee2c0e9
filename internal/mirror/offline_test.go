package mirror_test

import (
	"net/http"
	"strings"
	"testing"
	"time"

	"github.com/pcache/pcache/internal/mirror"
	"github.com/pcache/pcache/internal/node"
	"github.com/pcache/pcache/internal/nodetest"
	"github.com/pcache/pcache/internal/rules"
)

func offline(cfg *node.Config) { cfg.Offline = time.Hour }

func TestOfflineServesOnlyPublicImages(t *testing.T) {
	t.Parallel()
	hub, n := start(t, offline)
	login := basic(nodetest.HubLogin)
	pulls := map[string][]string{}
	for repository, fields := range map[string][]string{"library/app": nil, "private/app": {login}} {
		hub.PutManifest(repository, manifestKind, []byte("{}"+repository), "1")
		layer, _ := putLayer(hub, repository, 1000)
		tag := "/v2/" + repository + "/manifests/1"
		pulls[tag], pulls[layer] = fields, fields
		if got, err := n.AskMirror(http.MethodHead, tag, fields...); err != nil || got.Status != http.StatusOK { // all that containerd asks of a tag
			t.Fatal(got, err)
		}
		n.Pull(layer, fields...)
	}
	n.Pull("/v2/private/app/manifests/1", login)

	for _, down := range []string{rules.DockerHub, nodetest.HubTokens} {
		hub.ExpireTokens()
		hub.Override(func(w http.ResponseWriter, r *http.Request) bool {
			if r.Host == down {
				w.WriteHeader(http.StatusBadGateway)
			}
			return r.Host == down
		})
		for path, fields := range pulls {
			for _, got := range []nodetest.Answer{n.Pull(path), n.Pull(path, fields...)} {
				if public := fields == nil; (got.Status == http.StatusOK) != public || strings.Contains(got.CacheStatus(), "detail=offline") != public {
					t.Errorf("without %s, %s: %d, %s", down, path, got.Status, got.CacheStatus())
				}
			}
		}
	}
}

func TestOfflineServesEveryRuntimeTheNewestTag(t *testing.T) {
	t.Parallel()
	hub, n := start(t)
	const folder, rare = "/v2/library/app/manifests/", "application/vnd.example.manifest+json"
	const one, another = "Accept: " + mirror.AnyManifest + ", " + rare, "Accept: " + mirror.AnyManifest + ", */*"
	hub.Override(func(w http.ResponseWriter, r *http.Request) bool {
		w.Header().Set("Vary", "Accept")
		unknown := r.URL.Path == folder+"rare" && !strings.Contains(r.Header.Get("Accept"), rare)
		if unknown {
			w.WriteHeader(http.StatusNotFound)
		}
		return unknown
	})
	hub.PutManifest("library/app", manifestKind, []byte("old"), "1")
	n.Pull(folder+"1", another)

	n.Change(offline)
	digest := hub.PutManifest("library/app", manifestKind, []byte("new"), "1")
	hub.PutManifest("library/app", rare, []byte("rare"), "rare")
	wantBody(t, n.Pull(folder+"1", one), "new")
	wantBody(t, n.Pull(folder+"1", one, basic(nodetest.HubLogin)), "new") // which must not cost strangers their copy
	wantBody(t, n.Pull(folder+"rare", one), "rare")

	hub.Stop()
	wantBody(t, n.Pull(folder+"1", one), "new")
	wantBody(t, n.Pull(folder+"1", another), "new")
	wantBody(t, n.Pull(folder+digest, "Accept: "+manifestKind), "new")
	wantBody(t, n.Pull(folder+"rare", one), "rare")
}

func TestOfflineServesWhatALoginFetchedOnceItProvesPublic(t *testing.T) {
	t.Parallel()
	hub := nodetest.StartHub(t)
	c := nodetest.StartCluster(t, 3, offline, hub.Reached, nodetest.Mirroring(t, "docker.io"))
	login := basic(nodetest.HubLogin)
	layers := map[string]string{}
	for _, size := range []int{1000, 1000, 1000, 12 << 20} {
		path, content := putLayer(hub, "library/app", size)
		c.Nodes[0].Pull(path, login)
		before := hub.Sent.Load()
		wantBody(t, c.Nodes[1].Pull(path), content)
		if sent := hub.Sent.Load() - before; sent > 500 {
			t.Errorf("the proof cost %d bytes", sent)
		}
		layers[path] = content
	}
	unproven, _ := putLayer(hub, "library/app", 1000)
	c.Nodes[0].Pull(unproven, login)

	hub.Stop()
	for _, n := range c.Nodes {
		for path, content := range layers {
			wantBody(t, n.Pull(path), content)
		}
		if got := n.Pull(unproven, login); got.Status != http.StatusBadGateway {
			t.Errorf("a layer that only a login has fetched: %d", got.Status)
		}
	}
}
