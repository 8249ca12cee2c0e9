//go:build clients

package test

import (
	"crypto/rand"
	"fmt"
	"net/http"
	"net/url"
	"os"
	"os/exec"
	"runtime"
	"strconv"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/pcache/pcache/internal/nodetest"
)

const (
	imagePath    = "/v2/team/app"
	registryUser = "alice:wonderland"
)

// imageRegistry is laid out as the public ones are: one host gives tokens, one
// checks them, and a third serves blobs to whoever has a signed link.
type imageRegistry struct {
	t     *testing.T
	files shelf
	// crowd is how many clients must have asked for a layer before its second half is sent.
	crowd int

	mu     sync.Mutex
	tokens map[string]bool
	// links holds when each signature expires. One download uses it up.
	links map[string]time.Time
	// askers holds the tokens that have asked for each blob.
	askers map[string]map[string]bool
	layers map[string][]byte
}

func newImageRegistry(t *testing.T, crowd int) *imageRegistry {
	return &imageRegistry{
		t: t, crowd: crowd,
		tokens: map[string]bool{}, links: map[string]time.Time{}, askers: map[string]map[string]bool{}, layers: map[string][]byte{},
	}
}

func (g *imageRegistry) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	switch r.Host {
	case tokenName:
		if user, password, _ := r.BasicAuth(); user+":"+password != registryUser {
			w.WriteHeader(http.StatusUnauthorized)
			return
		}
		_, _ = fmt.Fprintf(w, `{"token":%q}`, g.newToken())
	case storageName:
		g.serveStorage(w, r)
	default:
		g.serveAPI(w, r)
	}
}

func (g *imageRegistry) newToken() string {
	g.mu.Lock()
	defer g.mu.Unlock()
	token := rand.Text()
	g.tokens[token] = true
	return token
}

func (g *imageRegistry) revoke(token string) {
	g.mu.Lock()
	defer g.mu.Unlock()
	delete(g.tokens, token)
}

func (g *imageRegistry) serveAPI(w http.ResponseWriter, r *http.Request) {
	g.mu.Lock()
	defer g.mu.Unlock()
	token := strings.TrimPrefix(r.Header.Get("Authorization"), "Bearer ")
	digest, isBlob := strings.CutPrefix(r.URL.Path, imagePath+"/blobs/sha256:")
	switch {
	case !g.tokens[token]:
		w.Header().Set("WWW-Authenticate", `Bearer realm="https://`+tokenName+`/token",service="`+siteName+`"`)
		http.Error(w, `{"errors":[{"code":"UNAUTHORIZED"}]}`, http.StatusUnauthorized)
	case isBlob:
		if g.askers[digest] == nil {
			g.askers[digest] = map[string]bool{}
		}
		g.askers[digest][token] = true
		query := "signature=" + url.QueryEscape("/+"+rand.Text()+"=")
		g.links[query] = time.Now().Add(20 * time.Second)
		w.Header().Set("Cache-Control", "max-age=31536000") // far longer than the link lasts
		w.Header().Set("Location", "https://"+storageName+"/storage/"+digest+"?"+query)
		w.WriteHeader(http.StatusTemporaryRedirect)
	case r.URL.Path != "/v2/":
		g.files.ServeHTTP(w, r)
	}
}

func (g *imageRegistry) serveStorage(w http.ResponseWriter, r *http.Request) {
	digest := strings.TrimPrefix(r.URL.Path, "/storage/")
	g.mu.Lock()
	expiry, layer := g.links[r.URL.RawQuery], g.layers[digest]
	delete(g.links, r.URL.RawQuery)
	g.mu.Unlock()
	switch {
	case r.Header.Get("Authorization") != "" || time.Now().After(expiry):
		g.t.Errorf("the storage was sent a token or a dead link: %s %v", r.URL, r.Header)
		w.WriteHeader(http.StatusForbidden)
	case layer == nil:
		g.files.ServeHTTP(w, r)
	default:
		nodetest.AddFields(w.Header(), "Content-Type: application/octet-stream", "Content-Length: "+strconv.Itoa(len(layer)))
		_, _ = w.Write(layer[:len(layer)/2])
		_ = http.NewResponseController(w).Flush()
		for g.askedFor(digest) < g.crowd {
			select {
			case <-r.Context().Done():
				return
			case <-time.After(10 * time.Millisecond):
			}
		}
		_, _ = w.Write(layer[len(layer)/2:])
	}
}

func (g *imageRegistry) askedFor(digest string) int {
	g.mu.Lock()
	defer g.mu.Unlock()
	return len(g.askers[digest])
}

// pushedImage holds the digests of an image's parts.
type pushedImage struct{ manifest, config, layer string }

func (i pushedImage) artefacts() []string {
	return []string{imagePath + "/manifests/sha256:" + i.manifest, "/storage/" + i.config, "/storage/" + i.layer}
}

// push moves the tag to a new image.
func (g *imageRegistry) push(version string) pushedImage {
	const oci = "application/vnd.oci.image."
	describe := func(kind string, content []byte) jsonObject {
		return jsonObject{"mediaType": oci + kind, "digest": "sha256:" + sha256Of(content), "size": len(content)}
	}
	layer := tarballOf(g.t, map[string]string{"data": noise(4 << 20)})
	config := jsonOf(g.t, jsonObject{"os": runtime.GOOS, "architecture": runtime.GOARCH, "author": version, "rootfs": jsonObject{"type": "layers"}})
	manifest := jsonOf(g.t, jsonObject{
		"schemaVersion": 2, "mediaType": oci + "manifest.v1+json",
		"config": describe("config.v1+json", config), "layers": []any{describe("layer.v1.tar+gzip", layer)},
	})
	entry := describe("manifest.v1+json", manifest)
	entry["platform"] = jsonObject{"os": runtime.GOOS, "architecture": runtime.GOARCH}

	image := pushedImage{sha256Of(manifest), sha256Of(config), sha256Of(layer)}
	g.mu.Lock()
	defer g.mu.Unlock()
	g.layers[image.layer] = layer
	g.files.put("/storage/"+image.config, "application/octet-stream", config)
	g.files.put(imagePath+"/manifests/sha256:"+image.manifest, oci+"manifest.v1+json", manifest)
	g.files.put(imagePath+"/manifests/latest", oci+"index.v1+json", jsonOf(g.t, jsonObject{"schemaVersion": 2, "mediaType": oci + "index.v1+json", "manifests": []any{entry}}))
	return image
}

// skopeoPull returns the command that copies the image to the machine's folder "image". It checks every digest.
func skopeoPull(t *testing.T, s *site, n siteNode, flags ...string) (*machine, *exec.Cmd) {
	// Without the last, root keeps its notes on blobs outside its home folder.
	m := n.machine(t, "REGISTRY_AUTH_FILE=auth.json", "_CONTAINERS_ROOTLESS_UID=1000")
	saveFile(t, m.home, ".config/containers/registries.conf", "")
	// The host of the tokens is tunnelled, so the client meets its own certificate.
	var roots []byte
	for _, path := range []string{n.ca, s.certificate} {
		root, err := os.ReadFile(path)
		must(t, err)
		roots = append(roots, root...)
	}
	m.env = append(m.env, "SSL_CERT_FILE="+saveFile(t, m.home, "roots.crt", roots))
	policy := saveFile(t, m.home, "policy.json", `{"default":[{"type":"insecureAcceptAnything"}]}`) // the image is not signed
	return m, m.command("skopeo", append([]string{"--policy", policy, "copy", "docker://" + siteName + "/team/app:latest", "dir:image"}, flags...)...)
}

func TestClientSkopeo(t *testing.T) {
	registry := newImageRegistry(t, 1)
	s := startSite(t, 2, "oci", registry)

	var latest pushedImage
	versions := map[string]string{}
	s.checkReleases(t, func(version string) []string {
		latest = registry.push(version)
		versions[latest.manifest] = version
		return latest.artefacts()
	}, func(n siteNode) string {
		m, pull := skopeoPull(t, s, n, "--src-creds", registryUser)
		output(t, pull)
		return versions[sha256Of([]byte(m.read("image/manifest.json")))]
	})

	// Both nodes now hold the whole image.
	layer := "https://" + siteName + imagePath + "/blobs/sha256:" + latest.layer
	manifest := "https://" + siteName + imagePath + "/manifests/sha256:" + latest.manifest
	for _, n := range s.nodes {
		token := registry.newToken()
		bearer := "Authorization: Bearer " + token
		if got := n.curl(t, "--fail", "--header", bearer, layer); sha256Of([]byte(got)) != latest.layer {
			t.Errorf("a client with a token got %d other bytes", len(got))
		}
		registry.revoke(token)
		for _, fields := range [][]string{
			nil, {"Authorization: Bearer wrong"}, {bearer}, {"Range: bytes=0-99"}, {"Cache-Control: max-stale"},
			{"Cache-Control: only-if-cached"}, {"Cache-Control: only-if-cached", bearer},
		} {
			args := []string{"--output", os.DevNull, "--write-out", "%{http_code}"}
			want := "401"
			for _, field := range fields {
				if args = append(args, "--header", field); strings.HasSuffix(field, "only-if-cached") {
					want = "504"
				}
			}
			for _, target := range []string{layer, manifest} {
				if got := n.curl(t, append(args, target)...); got != want {
					t.Errorf("%s with %q: %s, want %s", target, fields, got, want)
				}
			}
		}
		_, pull := skopeoPull(t, s, n)
		if out, err := pull.CombinedOutput(); err == nil || !strings.Contains(string(out), "unable to retrieve auth token") {
			t.Errorf("a pull with no login: %v\n%s", err, out)
		}
	}

	// The refusals have cost the others nothing.
	_, pull := skopeoPull(t, s, s.nodes[0], "--src-creds", registryUser)
	output(t, pull)
	s.wantGets(t, 1, "/storage/"+latest.config, "/storage/"+latest.layer)
}

func TestClientSkopeoOnTenNodesAtOnce(t *testing.T) {
	const nodes = 10
	registry := newImageRegistry(t, nodes)
	s := startSite(t, nodes, "oci", registry)
	image := registry.push("1.0.0")

	var pulls sync.WaitGroup
	var machines []*machine
	for _, n := range s.nodes {
		m, pull := skopeoPull(t, s, n, "--src-creds", registryUser)
		machines = append(machines, m)
		pulls.Go(func() {
			if out, err := pull.CombinedOutput(); err != nil {
				t.Errorf("through %s: %v\n%s", n.proxy, err, out)
			}
		})
	}
	pulls.Wait()
	for _, m := range machines {
		if sha256Of([]byte(m.read("image/"+image.layer))) != image.layer {
			t.Error("a client has other bytes than the layer's")
		}
	}
	s.wantGets(t, 1, image.artefacts()...)
}
