//go:build clients

package test

import (
	"crypto/rand"
	"net/http"
	"path/filepath"
	"strings"
	"testing"

	"github.com/pcache/pcache/internal/nodetest"
)

// In these tests curl stands in for the client, as the quirks are all the service's.

// Anaconda's hosts set Cloudflare's cookie on every response, and conda sends it back (conda/conda#8293 and #13475).
// An owner can upload a package again under the same name (prefix-dev/rattler-build#464).
func TestClientOfACondaChannel(t *testing.T) {
	var channel shelf
	s := startSite(t, 2, "conda", http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		nodetest.AddFields(w.Header(), "Cache-Control: public, max-age=30", "Vary: Accept-Encoding", "Set-Cookie: __cf_bm="+rand.Text()+"; path=/; Secure")
		channel.ServeHTTP(w, r)
	}))
	for range 2 {
		index, content := noise(100<<10), noise(artefactSize)
		indexPath := channel.put("/team/noarch/repodata.json.zst", octetStream, []byte(index))
		path := channel.put("/team/noarch/greeting-1.0-0.conda", octetStream, []byte(content))
		s.wantShared(t, func(n siteNode) {
			jar := filepath.Join(t.TempDir(), "cookies")
			n.wantBody(t, index, "https://"+siteName+indexPath, "--cookie-jar", jar)
			n.wantBody(t, content, "https://"+siteName+path, "--cookie", jar)
		})
	}
}

func TestClientOfARedirectingRepository(t *testing.T) {
	for preset, service := range map[string]struct {
		path, redirect, file string
		status               int
	}{
		// golang/go#68412 has the redirect. Its link is taken to say private, as those of Google's registry do.
		"go": {"/example.org/greeting/@v/v1.0.0.zip", "public, max-age=600", "private, max-age=0", http.StatusFound},
		// Gradle's distributions are assets of GitHub releases.
		"maven": {"/distributions/gradle-8.5-bin.zip", "no-cache", "", http.StatusTemporaryRedirect},
	} {
		t.Run(preset, func(t *testing.T) {
			var storage signedStorage
			if service.file != "" {
				storage.fields = []string{"Cache-Control: " + service.file}
			}
			content := noise(artefactSize)
			stored := storage.put("/file", "application/zip", []byte(content))
			s := startSite(t, 2, preset, http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
				if r.Host == storageName {
					storage.ServeHTTP(w, r)
					return
				}
				w.Header().Set("Cache-Control", service.redirect)
				http.Redirect(w, r, storage.link(storageName, stored), service.status)
			}))
			s.wantShared(t, func(n siteNode) { n.wantBody(t, content, "https://"+siteName+service.path) })
		})
	}
}

// Each of Ubuntu's cloud regions has its own name for the archive, and ports are under another folder.
func TestClientOfTwoAptMirrors(t *testing.T) {
	const same, other = "/pool/main/a/a_1.0_all.deb", "/pool/main/b/b_1.0_all.deb"
	var mirrors shelf
	s := startSite(t, 2, "apt", &mirrors)
	first, second := "http://"+siteName+"/ubuntu", "http://"+cdnName+"/ubuntu-ports"
	put := func(url, content string) {
		_, path, _ := strings.Cut(url, ".localhost")
		mirrors.put(path, "application/vnd.debian.binary-package", []byte(content))
	}

	content := noise(artefactSize)
	put(first+same, content)
	put(second+same, content)
	s.nodes[0].wantBody(t, content, first+same)
	s.wantCached(t, func() { s.nodes[1].wantBody(t, content, second+same) })

	// Two archives may have built one version differently.
	for _, url := range []string{first + other, second + other} {
		content := noise(artefactSize)
		put(url, content)
		s.wantShared(t, func(n siteNode) { n.wantBody(t, content, url) })
	}
}
