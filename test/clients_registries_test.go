//go:build clients

package test

import (
	"crypto/rand"
	"fmt"
	"net/http"
	"regexp"
	"strings"
	"testing"

	"github.com/pcache/pcache/internal/nodetest"
)

// publicRegistry gives a token to anyone, and has its images under every repository but "secret".
type publicRegistry struct {
	images  *imageRegistry
	storage signedStorage
	// serveBlob answers a request that has a valid token. path is the blob's in storage.
	serveBlob func(g *publicRegistry, w http.ResponseWriter, r *http.Request, path string)
}

var publicRegistries = map[string]func(*publicRegistry, http.ResponseWriter, *http.Request, string){
	// Its CDN sends Vary: Accept-Encoding, and dockerd, skopeo and containerd each ask for other codings.
	"Docker Hub": func(g *publicRegistry, w http.ResponseWriter, r *http.Request, path string) {
		http.Redirect(w, r, g.storage.link(storageName, path), http.StatusTemporaryRedirect)
	},
	// As captured from Artifact Registry and gcr.io in 2026: the redirect stays on the host,
	// has its signature in the path, and leads to a file that says private.
	"Google": func(_ *publicRegistry, w http.ResponseWriter, r *http.Request, path string) {
		http.Redirect(w, r, googleDownloads+rand.Text()+path, http.StatusFound)
	},
	// aws/containers-roadmap#2671: a blob's HEAD is refused whatever its token.
	"Amazon": func(g *publicRegistry, w http.ResponseWriter, r *http.Request, path string) {
		if r.Method == http.MethodHead {
			w.WriteHeader(http.StatusUnauthorized)
			return
		}
		http.Redirect(w, r, g.storage.link(storageName, path), http.StatusTemporaryRedirect)
	},
}

const googleDownloads = "/artifacts-downloads/namespaces/team/repositories/app/downloads/"

var blobPath = regexp.MustCompile(`^/v2/.+/blobs/sha256:(\w+)$`)

func (g *publicRegistry) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	g.images.mu.Lock()
	admitted := g.images.tokens[strings.TrimPrefix(r.Header.Get("Authorization"), "Bearer ")]
	g.images.mu.Unlock()
	blob := blobPath.FindStringSubmatch(r.URL.Path)
	switch {
	case r.Host == tokenName:
		_, _ = fmt.Fprintf(w, `{"token":%q}`, g.images.newToken())
	case r.Host == storageName:
		g.storage.ServeHTTP(w, r)
	case strings.HasPrefix(r.URL.Path, googleDownloads):
		nodetest.AddFields(w.Header(), "Cache-Control: private, max-age=0")
		g.storage.serve(w, r, r.URL.Path[strings.LastIndex(r.URL.Path, "/"):])
	case !admitted || strings.HasPrefix(r.URL.Path, "/v2/secret/"):
		w.Header().Set("WWW-Authenticate", `Bearer realm="https://`+tokenName+`/token",service="`+siteName+`"`)
		http.Error(w, refusal, http.StatusUnauthorized)
	case blob != nil:
		g.serveBlob(g, w, r, "/"+blob[1])
	default:
		g.images.ServeHTTP(w, r)
	}
}

// push moves the tag to a new image, and returns its layer.
func (g *publicRegistry) push(version string) (digest, layer string) {
	image := g.images.push(version)
	config, _ := g.images.files.files.Load("/storage/" + image.config)
	g.storage.put("/"+image.config, octetStream, config.(shelved).body)
	g.storage.put("/"+image.layer, octetStream, g.images.layers[image.layer])
	return image.layer, string(g.images.layers[image.layer])
}

func TestClientSkopeoAtPublicRegistries(t *testing.T) {
	for name, serveBlob := range publicRegistries {
		t.Run(name, func(t *testing.T) {
			registry := &publicRegistry{images: newImageRegistry(t, 1), serveBlob: serveBlob}
			registry.storage.fields = []string{"Vary: Accept-Encoding"}
			s := startSite(t, 2, "oci", registry)

			var digest, layer string
			for i, version := range []string{"1.0.0", "1.1.0"} {
				digest, layer = registry.push(version)
				s.wantShared(t, func(n siteNode) {
					m, pull := skopeoPull(t, s, n)
					output(t, pull)
					m.find("image/" + digest) // skopeo has checked it
				})
				// Docker Hub counts a tag's GETs against its limit.
				s.wantGets(t, i+1, imagePath+"/manifests/latest")
			}

			blob := func(repository string) string {
				return "https://" + siteName + "/v2/" + repository + "/blobs/sha256:" + digest
			}
			token := "Authorization: Bearer " + registry.images.newToken()
			for _, ask := range []struct{ url, field string }{
				{blob("team/app"), "Accept-Encoding: identity"},
				{blob("team/app") + "?ns=docker.io", "Accept-Encoding: zstd;q=1.0, gzip;q=0.8, deflate;q=0.5"},
				{blob("team/app") + "?ns=gcr.io", "Range: bytes=0-"},
				{blob("other/app"), "Accept-Encoding: gzip"},
			} {
				s.wantCached(t, func() { s.nodes[1].wantBody(t, layer, ask.url, "--header", token, "--header", ask.field) })
			}
			s.wantRefusal(t, http.StatusUnauthorized, blob("secret"), "--header", token)
			for _, url := range []string{blob("team/app"), blob("other/app"), "https://" + siteName + imagePath + "/manifests/latest"} {
				s.wantRefusal(t, http.StatusUnauthorized, url)
				s.wantRefusal(t, http.StatusUnauthorized, url, "--header", "Authorization: Bearer wrong")
			}

			// In its parallel mode, containerd asks for every chunk of a new layer up to the layer's end.
			digest, layer = registry.push("1.2.0")
			s.wantShared(t, func(n siteNode) {
				for _, from := range []int{0, 1 << 20, 3 << 20} {
					n.wantBody(t, layer[from:], blob("team/app")+"?ns=docker.io", "--header", token, "--range", fmt.Sprint(from, "-"))
				}
			})
		})
	}
}
