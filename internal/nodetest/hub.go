package nodetest

import (
	"bytes"
	"crypto/rand"
	"crypto/sha256"
	"fmt"
	"net/http"
	"regexp"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/pcache/pcache/internal/node"
	"github.com/pcache/pcache/internal/rules"
)

// The hosts of a Hub beside rules.DockerHub, and its one user.
const (
	HubTokens  = "auth.docker.io"
	HubStorage = "production.cloudflare.docker.com"
	HubLogin   = "alice:wonderland"
)

// Hub is an image registry that behaves as Docker Hub does. Every client needs a token, and gets one even if
// it may pull nothing (the distribution project's docs/spec/auth/token.md). A token that lacks the repository
// gets insufficient_scope (its registry/auth/token/accesscontroller.go). A blob is a redirect to a link that is
// signed for GET alone, as S3's are, and the storage quotes a link that it refuses.
// Repositories under private/ need HubLogin.
type Hub struct {
	*Internet
	// Sent counts the bytes of all the bodies.
	Sent atomic.Int64

	mu sync.Mutex
	// files holds manifests and blobs by their path, and stored holds blobs by their link's signature.
	files, stored map[string]hubFile
	// scopes holds what each token may do.
	scopes   map[string][]string
	requests []*http.Request
	override func(http.ResponseWriter, *http.Request) bool
}

type hubFile struct {
	kind, digest string
	content      []byte
}

// StartHub serves until the test ends.
func StartHub(t testing.TB) *Hub {
	h := &Hub{files: map[string]hubFile{}, stored: map[string]hubFile{}, scopes: map[string][]string{}}
	h.Internet = StartInternet(t, h)
	return h
}

// Mirroring has a node mirror these registries.
func Mirroring(t testing.TB, registries ...string) Option {
	t.Helper()
	hosts, err := rules.ParseRegistries(registries)
	if err != nil {
		t.Fatal(err)
	}
	return func(cfg *node.Config) { cfg.Mirror = hosts }
}

// PutBlob returns the blob's digest.
func (h *Hub) PutBlob(repository string, content []byte) string {
	return h.put("/v2/"+repository+"/blobs/", "application/octet-stream", content)
}

// PutManifest moves the tags to a manifest, and returns its digest.
func (h *Hub) PutManifest(repository, kind string, content []byte, tags ...string) string {
	return h.put("/v2/"+repository+"/manifests/", kind, content, tags...)
}

func (h *Hub) put(folder, kind string, content []byte, names ...string) string {
	file := hubFile{kind, fmt.Sprintf("sha256:%x", sha256.Sum256(content)), content}
	h.mu.Lock()
	defer h.mu.Unlock()
	for _, name := range append(names, file.digest) {
		h.files[folder+name] = file
	}
	return file.digest
}

// Token returns a token that may pull a repository.
func (h *Hub) Token(repository string) string {
	return h.issue([]string{"repository:" + repository + ":pull"})
}

func (h *Hub) issue(scopes []string) string {
	h.mu.Lock()
	defer h.mu.Unlock()
	token := "token-" + rand.Text()
	h.scopes[token] = append([]string{}, scopes...)
	return token
}

// ExpireTokens ends every token so far.
func (h *Hub) ExpireTokens() {
	h.mu.Lock()
	defer h.mu.Unlock()
	clear(h.scopes)
}

// Override shows every request to handle first, which reports whether it has answered.
func (h *Hub) Override(handle func(http.ResponseWriter, *http.Request) bool) {
	h.mu.Lock()
	defer h.mu.Unlock()
	h.override = handle
}

// Requests returns those that a host has had.
func (h *Hub) Requests(host string) []*http.Request {
	h.mu.Lock()
	defer h.mu.Unlock()
	return slices.DeleteFunc(slices.Clone(h.requests), func(r *http.Request) bool { return r.Host != host })
}

func (h *Hub) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	w = countedWriter{w, &h.Sent}
	h.mu.Lock()
	h.requests = append(h.requests, r.Clone(r.Context()))
	override := h.override
	h.mu.Unlock()
	switch {
	case override != nil && override(w, r):
	case r.Host == rules.DockerHub:
		h.serveAPI(w, r)
	case r.Host == HubTokens:
		h.serveToken(w, r)
	case r.Host == HubStorage:
		h.serveStorage(w, r)
	default:
		http.NotFound(w, r)
	}
}

func (h *Hub) serveToken(w http.ResponseWriter, r *http.Request) {
	user, password, loggedIn := r.BasicAuth()
	if r.Method == http.MethodPost { // docs/spec/auth/oauth.md
		user, password, loggedIn = r.FormValue("username"), r.FormValue("password"), true
	}
	if loggedIn && user+":"+password != HubLogin || r.FormValue("service") != "registry.docker.io" {
		http.Error(w, `{"details":"incorrect username or password"}`, http.StatusUnauthorized)
		return
	}
	scopes := slices.DeleteFunc(strings.Fields(strings.Join(r.Form["scope"], " ")), func(scope string) bool {
		return !loggedIn && strings.HasPrefix(scope, "repository:private/")
	})
	w.Header().Set("Content-Type", "application/json")
	_, _ = fmt.Fprintf(w, `{"token":%q,"access_token":%[1]q,"expires_in":300}`, h.issue(scopes))
}

var hubRepository = regexp.MustCompile(`^/v2/(.+)/(manifests|blobs|tags)/[^/]+$`)

func (h *Hub) serveAPI(w http.ResponseWriter, r *http.Request) {
	challenge, scope := `Bearer realm="https://`+HubTokens+`/token",service="registry.docker.io"`, ""
	parts := hubRepository.FindStringSubmatch(r.URL.Path)
	if parts != nil {
		scope = "repository:" + parts[1] + ":pull"
		challenge += `,scope="` + scope + `"`
	}
	h.mu.Lock()
	defer h.mu.Unlock()
	token, file := strings.TrimPrefix(r.Header.Get("Authorization"), "Bearer "), h.files[r.URL.Path]
	AddFields(w.Header(), "Docker-Distribution-Api-Version: registry/2.0", "Content-Type: application/json")
	switch scopes := h.scopes[token]; {
	case scopes == nil || scope != "" && !slices.Contains(scopes, scope):
		if scopes != nil {
			challenge += `,error="insufficient_scope"`
		} else if token != "" {
			challenge += `,error="invalid_token"`
		}
		w.Header().Set("Www-Authenticate", challenge)
		w.WriteHeader(http.StatusUnauthorized)
		_, _ = w.Write([]byte(`{"errors":[{"code":"UNAUTHORIZED","message":"authentication required"}]}`))
	case r.URL.Path == "/v2/":
	case file.digest == "":
		w.WriteHeader(http.StatusNotFound)
		_, _ = w.Write([]byte(`{"errors":[{"code":"MANIFEST_UNKNOWN","message":"manifest unknown"}]}`))
	case parts[2] == "blobs":
		signature := "signature-" + rand.Text()
		h.stored[signature] = file
		w.Header().Set("Location", "https://"+HubStorage+"/registry-v2/"+file.digest+"/data?verify="+signature)
		w.WriteHeader(http.StatusTemporaryRedirect)
	default:
		w.Header().Set("Docker-Content-Digest", file.digest)
		file.serve(w, r)
	}
}

func (h *Hub) serveStorage(w http.ResponseWriter, r *http.Request) {
	h.mu.Lock()
	file, signed := h.stored[r.URL.Query().Get("verify")]
	h.mu.Unlock()
	if !signed || r.Method != http.MethodGet || r.Header["Authorization"] != nil {
		http.Error(w, "SignatureDoesNotMatch: "+r.URL.RawQuery, http.StatusForbidden)
		return
	}
	w.Header().Set("Vary", "Accept-Encoding")
	file.serve(w, r)
}

func (f hubFile) serve(w http.ResponseWriter, r *http.Request) {
	w.Header().Set("Content-Type", f.kind)
	w.Header().Set("Etag", `"`+f.digest+`"`)
	http.ServeContent(w, r, "", time.Time{}, bytes.NewReader(f.content))
}

type countedWriter struct {
	http.ResponseWriter
	sent *atomic.Int64
}

func (w countedWriter) Write(p []byte) (int, error) {
	w.sent.Add(int64(len(p)))
	return w.ResponseWriter.Write(p)
}
