//go:build clients

package test

import (
	"crypto/rand"
	"net/http"
	"testing"
)

// upload adds or replaces an asset, and returns its path in storage.
func (g *gitHub) upload(path, content string) string {
	stored := g.storage.put("/github-production-release-asset/47203045/"+rand.Text(), octetStream, []byte(content))
	g.assets.Store(path, stored)
	return stored
}

func TestClientAria2(t *testing.T) {
	const asset = "/team/app/releases/download/v1.0/app.tar.gz"
	hub := &gitHub{t: t}
	s := startSite(t, 2, "github", hub)
	download := func(t *testing.T, n siteNode, url, want string) {
		m := n.machine(t)
		m.run("aria2c", "--ca-certificate="+n.ca, "--max-connection-per-server=4", "--split=4", "--min-split-size=1M", "--max-tries=1", "--out=file", url)
		if m.read("file") != want {
			t.Errorf("through %s the file has other bytes", n.proxy)
		}
	}

	t.Run("an asset that is replaced, and then deleted", func(t *testing.T) {
		for _, size := range []int{wholeSize, wholeSize, artefactSize, artefactSize} {
			content := noise(size)
			hub.upload(asset, content)
			s.wantShared(t, func(n siteNode) { download(t, n, "https://"+siteName+asset, content) })
			s.wantCached(t, func() { s.nodes[1].wantBody(t, content, "https://"+siteName+asset) })
		}
		hub.assets.Delete(asset)
		s.wantRefusal(t, http.StatusNotFound, "https://"+siteName+asset)
	})

	// GitHub's API is not intercepted, so the client follows its redirects itself.
	t.Run("a signed link", func(t *testing.T) {
		for _, size := range []int{wholeSize, artefactSize} {
			content := noise(size)
			stored := hub.upload(asset, content)
			s.wantShared(t, func(n siteNode) { download(t, n, hub.storage.link(cdnName, stored), content) })
			hub.storage.checkSignatures(t, s, stored, content)
		}
	})
}
