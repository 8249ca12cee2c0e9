//go:build clients

package test

import (
	"encoding/json"
	"net/http"
	"strconv"
	"sync"
	"testing"

	"github.com/pcache/pcache/internal/nodetest"
)

const lfsUser = "alice:wonderland"

// gitHub has its files on cdnName. The release's redirect is that captured in DataDog/documentation#24206,
// and the batch API is that of git-lfs/git-lfs's docs/api/batch.md, for a private repository.
type gitHub struct {
	t       *testing.T
	storage signedStorage
	// assets maps a release's path to one in storage.
	assets sync.Map
}

func (g *gitHub) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	asset, isAsset := g.assets.Load(r.URL.Path)
	switch {
	case r.Host == cdnName:
		g.storage.ServeHTTP(w, r)
	case isAsset:
		nodetest.AddFields(w.Header(), "Cache-Control: no-cache", "Content-Type: text/html; charset=utf-8",
			"Vary: X-PJAX, X-PJAX-Container, Turbo-Visit, Turbo-Frame, Accept-Encoding, Accept, X-Requested-With")
		http.Redirect(w, r, g.storage.link(cdnName, asset.(string)), http.StatusFound)
	case r.URL.Path == "/team/app.git/info/lfs/objects/batch":
		g.serveBatch(w, r)
	default:
		http.Error(w, refusal, http.StatusNotFound)
	}
}

func (g *gitHub) serveBatch(w http.ResponseWriter, r *http.Request) {
	if user, password, _ := r.BasicAuth(); user+":"+password != lfsUser {
		w.Header().Set("LFS-Authenticate", `Basic realm="GitHub"`)
		http.Error(w, refusal, http.StatusUnauthorized)
		return
	}
	var batch struct {
		Objects []struct {
			OID  string
			Size int
		}
	}
	if err := json.NewDecoder(r.Body).Decode(&batch); err != nil {
		http.Error(w, err.Error(), http.StatusBadRequest)
		return
	}
	var objects []jsonObject
	for _, o := range batch.Objects {
		download := jsonObject{"href": g.storage.link(cdnName, lfsPath(o.OID)), "expires_in": 3600}
		objects = append(objects, jsonObject{"oid": o.OID, "size": o.Size, "actions": jsonObject{"download": download}})
	}
	w.Header().Set("Content-Type", "application/vnd.git-lfs+json")
	_, _ = w.Write(jsonOf(g.t, jsonObject{"objects": objects}))
}

func lfsPath(oid string) string {
	return "/alambic/media/730487717/" + oid[:2] + "/" + oid[2:4] + "/" + oid
}

func TestClientGitLFS(t *testing.T) {
	hub := &gitHub{t: t}
	s := startSite(t, 2, "github", hub)
	content := noise(artefactSize)
	oid := sha256Of([]byte(content))
	hub.storage.put(lfsPath(oid), octetStream, []byte(content))

	s.wantShared(t, func(n siteNode) {
		m := n.machine(t, "GIT_SSL_CAINFO="+n.ca, "GIT_CONFIG_NOSYSTEM=1", "GIT_TERMINAL_PROMPT=0")
		git := func(args ...string) { m.run("git", append([]string{"-C", "app"}, args...)...) }
		saveFile(t, m.home, "app/.gitattributes", "*.bin filter=lfs -text\n")
		saveFile(t, m.home, "app/model.bin", "version https://git-lfs.github.com/spec/v1\noid sha256:"+oid+"\nsize "+strconv.Itoa(artefactSize)+"\n")
		git("init")
		git("add", ".")
		git("-c", "user.name=Alice", "-c", "user.email=alice@example.org", "commit", "--message=Add a pointer")
		git("remote", "add", "origin", "https://"+lfsUser+"@"+siteName+"/team/app.git")
		git("lfs", "install")
		git("lfs", "pull")
		if m.read("app/model.bin") != content {
			t.Errorf("through %s the file has other bytes", n.proxy)
		}
	})
	hub.storage.checkSignatures(t, s, lfsPath(oid), content)
}
