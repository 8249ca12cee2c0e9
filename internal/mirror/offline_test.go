package mirror_test

import (
	"net/http"
	"strings"
	"testing"
	"time"

	"github.com/pcache/pcache/internal/node"
	"github.com/pcache/pcache/internal/nodetest"
	"github.com/pcache/pcache/internal/rules"
)

func TestOfflineServesOnlyPublicImages(t *testing.T) {
	t.Parallel()
	hub, n := start(t, func(cfg *node.Config) { cfg.Offline = time.Hour })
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
