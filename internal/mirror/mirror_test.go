package mirror_test

import (
	"bytes"
	"cmp"
	"crypto/rand"
	"encoding/base64"
	"encoding/json"
	"fmt"
	"io"
	"net/http"
	"os"
	"path/filepath"
	"strconv"
	"strings"
	"sync"
	"testing"

	"github.com/pcache/pcache/internal/node"
	"github.com/pcache/pcache/internal/nodetest"
	"github.com/pcache/pcache/internal/rules"
)

const manifestKind = "application/vnd.oci.image.manifest.v1+json"

// start runs a mirror of Docker Hub and other.example, for which loopback is this machine's own.
func start(t *testing.T, options ...nodetest.Option) (*nodetest.Hub, *nodetest.Node) {
	hub := nodetest.StartHub(t)
	strict := func(cfg *node.Config) { cfg.AllowOrigins = nil }
	return hub, nodetest.Start(t, append(options, hub.Reached, strict, nodetest.Mirroring(t, "docker.io", "other.example"))...)
}

// putLayer returns a new layer's path and content.
func putLayer(hub *nodetest.Hub, repository string, size int) (path, content string) {
	layer := make([]byte, size)
	_, _ = rand.Read(layer) // documented never to fail
	return "/v2/" + repository + "/blobs/" + hub.PutBlob(repository, layer), string(layer)
}

func basic(login string) string {
	return "Authorization: Basic " + base64.StdEncoding.EncodeToString([]byte(login))
}

func wantBody(t *testing.T, got nodetest.Answer, body string) {
	t.Helper()
	if got.Status != http.StatusOK || got.Body != body {
		t.Errorf("got %d %v %.200q, want 200 %.20q", got.Status, got.Header, got.Body, body)
	}
}

// wantError checks that an answer is an error as runtimes read them.
func wantError(t *testing.T, got nodetest.Answer, status int, text string) {
	t.Helper()
	var body struct {
		Errors []struct{ Code, Message string }
	}
	if err := json.Unmarshal([]byte(got.Body), &body); err != nil || got.Status != status || len(body.Errors) != 1 || !strings.Contains(body.Errors[0].Message, text) {
		t.Errorf("got %d %.300q, want %d and %q", got.Status, got.Body, status, text)
	}
}

// on has the hub answer for one host in another way.
func on(hub *nodetest.Hub, host string, handler http.HandlerFunc) {
	hub.Override(func(w http.ResponseWriter, r *http.Request) bool {
		if r.Host == host {
			handler(w, r)
		}
		return r.Host == host
	})
}

func TestALayerCrossesOnceByEveryRoute(t *testing.T) {
	for _, size := range []int{200 << 10, 20 << 20} {
		hub := nodetest.StartHub(t)
		c := nodetest.StartCluster(t, 2, hub.Reached, nodetest.Mirroring(t, "oci"))
		proxy := c.Add(nodetest.WithRules(t, []string{"oci"}))
		c.Settle()
		path, layer := putLayer(hub, "team/app", size)
		wantBody(t, c.Nodes[0].Pull(path), layer)
		before := hub.Sent.Load()
		for _, target := range []string{path, path + "?ns=docker.io", strings.Replace(path, "/v2", "/v2/docker.io", 1)} {
			wantBody(t, c.Nodes[1].Pull(target, "Accept-Encoding: gzip, zstd"), layer)
		}
		wantBody(t, proxy.Trust(proxy.TLS(), true).Get("https://"+rules.DockerHub+path, "Authorization: Bearer "+hub.Token("team/app"), "Accept-Encoding: identity"), layer)
		if got := c.Nodes[1].Pull(path, "Range: bytes=1000-"); got.Status != http.StatusPartialContent || got.Body != layer[1000:] {
			t.Errorf("a resumed pull got %d and %d bytes", got.Status, len(got.Body))
		}
		if sent := hub.Sent.Load() - before; sent*100 > int64(size) {
			t.Errorf("the registry sent %d more bytes for a layer of %d", sent, size)
		}
	}
}

func TestAMovedTagShowsAtOnce(t *testing.T) {
	hub := nodetest.StartHub(t)
	c := nodetest.StartCluster(t, 2, hub.Reached, nodetest.Mirroring(t, "docker.io"))
	for _, manifest := range []string{`{"v":1}`, `{"v":2}`, `{"v":1}`} {
		digest := hub.PutManifest("library/app", manifestKind, []byte(manifest), "latest")
		for _, n := range c.Nodes {
			if got, err := n.AskMirror(http.MethodHead, "/v2/app/manifests/latest"); err != nil || got.Header.Get("Docker-Content-Digest") != digest {
				t.Errorf("HEAD: %v, %v, want %s", got, err, digest)
			}
			wantBody(t, n.Pull("/v2/app/manifests/latest"), manifest)
		}
	}
}

func TestARegistryWithoutTokens(t *testing.T) {
	hub, n := start(t)
	path, layer := putLayer(hub, "app", 1000)
	on(hub, "other.example", func(w http.ResponseWriter, _ *http.Request) {
		nodetest.AddFields(w.Header(), "Content-Type: application/octet-stream", "Cache-Control: max-age=3600", "Set-Cookie: a=b", "Access-Control-Allow-Origin: *")
		_, _ = io.WriteString(w, layer)
	})
	for range 2 {
		for _, target := range []string{path, "/v2/app/manifests/latest"} {
			got := n.Pull(target+"?ns=other.example", "Cookie: mine=1", "Referer: http://localhost/")
			if wantBody(t, got, layer); got.Header["Set-Cookie"] != nil || got.Header["Access-Control-Allow-Origin"] != nil {
				t.Errorf("the registry's fields were passed on: %v", got.Header)
			}
		}
	}
	asked := hub.Requests("other.example")
	if len(asked) != 3 {
		t.Errorf("the registry had %d requests, want the layer once and the tag twice", len(asked))
	}
	for _, r := range asked {
		if r.URL.RawQuery != "" || r.Header["Cookie"] != nil || r.Header["Referer"] != nil {
			t.Errorf("the registry was sent %s %v", r.URL, r.Header)
		}
	}
}

func TestTokensAreReusedUntilTheyEnd(t *testing.T) {
	hub, n := start(t)
	path, layer := putLayer(hub, "team/app", 1000)
	wantTokens := func(want int) {
		t.Helper()
		if got := len(hub.Requests(nodetest.HubTokens)); got != want {
			t.Errorf("the node asked for %d tokens, want %d", got, want)
		}
	}
	var pulls sync.WaitGroup
	for range 8 {
		pulls.Go(func() { wantBody(t, n.Pull(path), layer) })
	}
	pulls.Wait()
	wantTokens(1)

	hub.ExpireTokens()
	on(hub, nodetest.HubTokens, func(w http.ResponseWriter, _ *http.Request) {
		_, _ = fmt.Fprintf(w, `{"token":%q,"expires_in":1e-6}`, hub.Token("team/app"))
	})
	wantBody(t, n.Pull(path), layer)
	wantTokens(2)
	wantBody(t, n.Pull(path), layer)
	wantTokens(3)
}

func TestAPrivateImageNeedsEachClientsOwnCredentials(t *testing.T) {
	hub := nodetest.StartHub(t)
	c := nodetest.StartCluster(t, 2, hub.Reached, nodetest.Mirroring(t, "docker.io"))
	path, layer := putLayer(hub, "private/app", 200<<10)
	const manifest = `{"secret":true}`
	byDigest := "/v2/private/app/manifests/" + hub.PutManifest("private/app", manifestKind, []byte(manifest), "latest")
	files := map[string]string{path: layer, byDigest: manifest, "/v2/private/app/manifests/latest": manifest}
	expired := "Authorization: Bearer " + hub.Token("private/app")
	for _, n := range c.Nodes {
		for target, content := range files {
			wantBody(t, n.Pull(target, expired), content)
		}
	}
	hub.ExpireTokens()
	for _, n := range c.Nodes {
		for target, content := range files {
			wantBody(t, n.Pull(target, basic(nodetest.HubLogin)), content)
			for _, fields := range [][]string{
				nil, {expired}, {"Authorization: Bearer wrong"}, {"Authorization: Bearer " + hub.Token("team/app")}, {basic("alice:wrong")}, {basic(":")},
				{"Range: bytes=0-9"}, {"Cache-Control: max-stale"}, {"If-None-Match: *"},
			} {
				got := n.Pull(target, fields...)
				if wantError(t, got, http.StatusUnauthorized, "authentication required"); !strings.Contains(got.Header.Get("Www-Authenticate"), nodetest.HubTokens) {
					t.Errorf("%s with %q has no challenge: %v", target, fields, got.Header)
				}
			}
			wantError(t, n.Pull(target, "Cache-Control: only-if-cached"), http.StatusGatewayTimeout, "only-if-cached")
			wantError(t, n.Pull(target, "Cache-Control: only-if-cached", expired), http.StatusGatewayTimeout, "only-if-cached")
		}
		// Knowing the digest grants nothing under a repository that the client may pull.
		wantError(t, n.Pull(strings.Replace(path, "private/", "team/", 1)), http.StatusNotFound, "unknown")
	}
	if sent := hub.Sent.Load(); sent > int64(len(layer))*3/2 {
		t.Errorf("the registry sent %d bytes for a layer of %d", sent, len(layer))
	}
}

func TestAnImageThatTurnsPrivateIsRefusedAtOnce(t *testing.T) {
	hub, n := start(t)
	path, layer := putLayer(hub, "team/app", 1000)
	wantBody(t, n.Pull(path), layer)
	hub.ExpireTokens()
	// ghcr.io refuses the token itself.
	on(hub, nodetest.HubTokens, func(w http.ResponseWriter, _ *http.Request) { w.WriteHeader(http.StatusForbidden) })
	wantError(t, n.Pull(path), http.StatusUnauthorized, "authentication required")
}

func TestWhereALoginGoes(t *testing.T) {
	for _, c := range []struct {
		name, challenge string
		status          int
		// receiver is the one host that may see the login.
		receiver string
	}{
		{"no challenge", "", 200, ""},
		{"Basic", `Basic realm="r"`, 200, "other.example"},
		{"a token server", `Bearer realm="https://tokens.example/"`, 200, "tokens.example"},
		{"one that redirects", `Bearer realm="https://tokens.example/moved"`, 200, "tokens.example"},
		{"one without TLS", `Bearer realm="http://tokens.example/"`, 502, ""},
		{"another scheme", `Negotiate`, 401, ""},
	} {
		hub, n := start(t)
		hub.Override(func(w http.ResponseWriter, r *http.Request) bool {
			if _, _, has := r.BasicAuth(); has && r.Host != c.receiver || !has && r.Host == "tokens.example" {
				t.Errorf("%s: %s got %v", c.name, r.Host, r.Header)
			}
			switch {
			case r.URL.Path == "/moved":
				http.Redirect(w, r, "https://elsewhere.example/", http.StatusFound)
			case r.Host == "other.example" && r.Header["Authorization"] == nil && c.challenge != "":
				w.Header().Set("Www-Authenticate", c.challenge)
				w.WriteHeader(http.StatusUnauthorized)
			default:
				_, _ = io.WriteString(w, `{"token":"t"}`)
			}
			return true
		})
		if got := n.Pull("/v2/other.example/app/manifests/v1", basic("bob:pw")); got.Status != c.status {
			t.Errorf("%s: got %+v", c.name, got)
		}
	}
}

func TestRefusalsAskNobody(t *testing.T) {
	hub, n := start(t)
	hub.Override(func(_ http.ResponseWriter, r *http.Request) bool {
		t.Errorf("%s was asked for %s", r.Host, r.URL)
		return true
	})
	const tag = "/v2/a/b/manifests/v1"
	for _, c := range []struct {
		method, target, field string
		status                int
		text                  string
	}{
		{"GET", tag + "?ns=ghcr.io", "", 403, "--mirror"},
		{"GET", "/v2/?ns=ghcr.io", "", 403, "--mirror"},
		{"GET", "/v2/other.example.org/a/manifests/v1", "", 403, "--mirror"},
		{"GET", tag + "?ns=<b>", "", 400, `"<b>" is not a registry`},
		{"GET", "/v2/_catalog", "", 404, "manifests"},
		{"PUT", tag, "", 405, "only reads"},
		{"DELETE", tag, "", 405, "only reads"},
		{"POST", "/v2/a/b/blobs/uploads/", "", 405, "only reads"},
		{"GET", tag, "Host: rebound.example", 403, "IP address"},
		{"GET", tag, "Authorization: NTLM TlRMTVNTUAABAAAA", 400, "Bearer"},
		{"GET", tag, "Authorization: Bearer " + strings.Repeat("a", 20<<10), 400, "longer"},
		{"GET", "/v2/", basic(nodetest.HubLogin), 403, "which registry"},
	} {
		got, err := n.AskMirror(c.method, c.target, cmp.Or(c.field, "Accept: */*"))
		if err != nil {
			t.Fatal(err)
		}
		wantError(t, got, c.status, c.text)
	}
	wantBody(t, n.Pull("/v2/"), "{}")

	onlyOther := nodetest.Start(t, hub.Reached, nodetest.Mirroring(t, "other.example"))
	wantError(t, onlyOther.Pull(tag), http.StatusForbidden, rules.DockerHub)
	if got := nodetest.Start(t, hub.Reached).Pull(tag); got.Status != http.StatusBadRequest || !strings.Contains(got.Body, "--mirror") {
		t.Errorf("a node without a mirror: %+v", got)
	}
}

func TestTheHeadOfABlobWhoseLinkIsSignedForGet(t *testing.T) {
	hub, n := start(t)
	path, layer := putLayer(hub, "team/app", 100<<10)
	got, err := n.AskMirror(http.MethodHead, path)
	if err != nil || got.Status != http.StatusOK || got.Header.Get("Content-Length") != strconv.Itoa(len(layer)) || got.Header["Content-Range"] != nil {
		t.Errorf("got %+v, %v", got, err)
	}
	if sent := hub.Sent.Load(); sent > 1000 {
		t.Errorf("it cost %d bytes", sent)
	}
}

func TestRedirectsThatTheCacheLeaves(t *testing.T) {
	const tag = "/v2/other.example/app/manifests/v1"
	for _, c := range []struct {
		location string
		status   int
		text     string
	}{
		{"https://cdn.example/file?sig=SECRET", 200, "file"},
		{"/file", 200, "file"},
		{"https://cdn.example/404?sig=SECRET", 404, "cdn.example"},
		{"https://cdn.example/403?sig=SECRET", 502, "answered 403"},
		{"https://cdn.example/401", 502, "answered 401"},
		{"https://cdn.example/page", 502, "web page"},
		{"http://cdn.example/file?sig=SECRET", 502, "to HTTP"},
		{"https://localhost/file?sig=SECRET", 403, "may not reach localhost"},
		{"ftp://cdn.example/file?sig=SECRET", 502, "no valid Location"},
		{"", 502, "no valid Location"},
		{"/v2/again", 502, "more than 5"},
	} {
		hub, n := start(t)
		hub.Override(func(w http.ResponseWriter, r *http.Request) bool {
			if (r.Header["Authorization"] != nil) != (r.Host == "other.example") {
				t.Errorf("%s: %s got %v", c.location, r.Host, r.Header)
			}
			switch status, _ := strconv.Atoi(r.URL.Path[1:]); {
			case status != 0:
				w.Header().Set("Www-Authenticate", `Bearer realm="https://cdn.example/token"`)
				http.Error(w, r.URL.String(), status)
			case r.URL.Path == "/page":
				_, _ = io.WriteString(w, "<html>")
			case r.URL.Path == "/file":
				_, _ = io.WriteString(w, "file")
			default:
				nodetest.AddFields(w.Header(), "Location: "+c.location, "Docker-Content-Digest: sha256:named")
				w.WriteHeader(http.StatusTemporaryRedirect)
			}
			return true
		})
		got := n.Pull(tag, "Authorization: Bearer mine")
		if c.status != http.StatusOK {
			wantError(t, got, c.status, c.text)
		} else if wantBody(t, got, c.text); got.Header.Get("Docker-Content-Digest") != "sha256:named" {
			t.Errorf("%s: the redirect's digest is lost: %v", c.location, got.Header)
		}
		if all := fmt.Sprint(got); strings.Contains(all, "SECRET") || got.Header["Www-Authenticate"] != nil {
			t.Errorf("%s: the client was shown %s", c.location, all)
		}
	}
}

func TestAWrongBlobNeverArrivesWhole(t *testing.T) {
	// Under the second rule it is the mirror that follows the redirect.
	for _, specs := range [][]rules.Spec{nil, {{Hosts: []string{rules.DockerHub}}}} {
		hub, n := start(t, nodetest.WithRules(t, nil, specs...))
		path, layer := putLayer(hub, "team/app", 200<<10)
		on(hub, nodetest.HubStorage, func(w http.ResponseWriter, _ *http.Request) {
			w.Header().Set("Content-Length", strconv.Itoa(len(layer)))
			_, _ = w.Write(make([]byte, len(layer)))
		})
		if got, err := n.AskMirror(http.MethodGet, path); err == nil && got.Status == http.StatusOK || len(got.Body) == len(layer) {
			t.Errorf("got %d and %d bytes, %v", got.Status, len(got.Body), err)
		}
		hub.Override(nil)
		wantBody(t, n.Pull(path), layer)
	}
}

func TestBadTokenServers(t *testing.T) {
	for _, c := range []struct {
		realm  string
		status int
		text   string
	}{
		{"http://127.0.0.1/token", 403, "may not reach 127.0.0.1"},
		{"https://tokens.example/inward", 403, "may not reach localhost"},
		{"https://user:SECRET@tokens.example/", 502, "no valid token server"},
		{"file:///token", 502, "no valid token server"},
		{"https://tokens.example/503", 502, "answered 503"},
		{"https://tokens.example/429", 429, "too many"},
		{"https://tokens.example/200", 502, "no valid token"},
	} {
		hub, n := start(t)
		hub.Override(func(w http.ResponseWriter, r *http.Request) bool {
			switch status, _ := strconv.Atoi(r.URL.Path[1:]); {
			case status != 0:
				http.Error(w, "SECRET", status)
			case r.URL.Path == "/inward":
				http.Redirect(w, r, "https://localhost/token", http.StatusFound)
			default:
				w.Header().Set("Www-Authenticate", `Bearer realm="`+c.realm+`"`)
				w.WriteHeader(http.StatusUnauthorized)
			}
			return true
		})
		got := n.Pull("/v2/a/b/manifests/v1")
		if wantError(t, got, c.status, c.text); strings.Contains(got.Body, "SECRET") {
			t.Errorf("%s: %s", c.realm, got.Body)
		}
	}
}

func TestAListsNextPageIsOnTheMirror(t *testing.T) {
	hub, n := start(t)
	on(hub, "other.example", func(w http.ResponseWriter, r *http.Request) {
		w.Header().Set("Link", `<https://other.example/v2/app/tags/list?last=b&n=2>; rel="next"`)
		_, _ = io.WriteString(w, r.URL.RawQuery)
	})
	for asked, next := range map[string]string{
		"/v2/other.example/app/tags/list?n=2":    "/v2/other.example/app/tags/list?last=b&n=2",
		"/v2/app/tags/list?n=2&ns=other.example": "/v2/app/tags/list?last=b&n=2&ns=other.example",
	} {
		got := n.Pull(asked)
		if wantBody(t, got, "n=2"); got.Header.Get("Link") != "<"+next+`>; rel="next"` {
			t.Errorf("%s: the link is %s", asked, got.Header.Get("Link"))
		}
	}
}

func TestNoSecretIsLoggedOrStored(t *testing.T) {
	log, accessLog := nodetest.NewLogWatch("token-"), filepath.Join(t.TempDir(), "access.log")
	hub, n := start(t, func(cfg *node.Config) { cfg.Log, cfg.AccessLog = log.Logger, accessLog })
	public, _ := putLayer(hub, "team/app", 1000)
	private, layer := putLayer(hub, "private/app", 1000)
	n.Pull(public)
	wantBody(t, n.Pull(private, basic(nodetest.HubLogin)), layer)
	n.Stop()
	written, err := os.ReadFile(accessLog)
	if err != nil || !bytes.Contains(written, []byte("https://"+rules.DockerHub+public)) {
		t.Errorf("the access log does not name the registry's URL: %s, %v", written, err)
	}
	err = filepath.WalkDir(n.Config.Dir, func(path string, file os.DirEntry, err error) error {
		if err == nil && !file.IsDir() {
			var content []byte
			content, err = os.ReadFile(path)
			written = append(written, content...)
		}
		return err
	})
	if err != nil || !bytes.Contains(written, []byte(layer)) {
		t.Errorf("the folder does not hold the layer: %v", err)
	}
	for _, secret := range []string{"token-", "signature-", strings.TrimPrefix(basic(nodetest.HubLogin), "Authorization: Basic ")} {
		if bytes.Contains(written, []byte(secret)) || log.Seen() {
			t.Errorf("a log or the folder has %s", secret)
		}
	}
}
