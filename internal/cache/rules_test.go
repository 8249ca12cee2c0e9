package cache_test

import (
	"crypto/sha256"
	"fmt"
	"io"
	"net/http"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"

	"github.com/pcache/pcache/internal/node"
	"github.com/pcache/pcache/internal/nodetest"
	"github.com/pcache/pcache/internal/rules"
)

var loopback = []string{"127.0.0.1"}

func preset(t *testing.T, name string) nodetest.Option {
	return nodetest.WithRules(t, nil, rules.Spec{Hosts: loopback, Preset: name})
}

const blob = "the bytes of a layer"

var blobPath = fmt.Sprintf("/v2/app/blobs/sha256:%x", sha256.Sum256([]byte(blob)))

// registry redirects to links that work once. A client that is not let in gets refusal.
func registry(t *testing.T, content string, open bool, refusal http.HandlerFunc) (front *nodetest.Origin, downloads *atomic.Int64) {
	downloads = new(atomic.Int64)
	var links atomic.Int64
	var spent sync.Map
	storage := nodetest.StartOrigin(t, func(w http.ResponseWriter, r *http.Request) {
		if r.Method == http.MethodGet && r.Header.Get("Range") == "" {
			downloads.Add(1)
		}
		if _, again := spent.LoadOrStore(r.URL.RawQuery, true); again || !strings.HasSuffix(r.URL.RawQuery, "%2F+=") || r.Header.Get("Authorization") != "" {
			http.Error(w, "a dead link", http.StatusForbidden)
			return
		}
		nodetest.AddFields(w.Header(), "Content-Type: application/octet-stream", "Set-Cookie: storage=1")
		_, _ = io.WriteString(w, content)
	})
	return nodetest.StartOrigin(t, func(w http.ResponseWriter, r *http.Request) {
		if !open && !strings.HasPrefix(r.Header.Get("Authorization"), "Bearer good") {
			refusal(w, r)
			return
		}
		nodetest.AddFields(w.Header(), "Cache-Control: max-age=31536000", fmt.Sprintf("Location: %s/opaque?sig=%d%%2F+=", storage.URL, links.Add(1)))
		w.WriteHeader(http.StatusFound)
	}), downloads
}

func TestSignedRedirectIsStoredUnderTheStableURL(t *testing.T) {
	inBothLayouts(t, func(t *testing.T, through func(string, int) *nodetest.Node) {
		front, downloads := registry(t, blob, true, nil)
		url := front.URL + blobPath
		if _, err := through(url, 0).Try(http.MethodHead, url); err != nil {
			t.Fatal(err)
		}
		for i := range 4 {
			if got := through(url, i).Get(url); got.Body != blob || got.Hit() != (i > 0) || got.Header.Get("Set-Cookie") != "" || downloads.Load() != 1 {
				t.Errorf("request %d: %d %q, %v", i, got.Status, got.Body, got.Header)
			}
		}
	}, preset(t, "oci"))
}

func TestBlobIsSharedOnlyWithApprovedClients(t *testing.T) {
	inBothLayouts(t, func(t *testing.T, through func(string, int) *nodetest.Node) {
		front, downloads := registry(t, blob, false, func(w http.ResponseWriter, _ *http.Request) { w.WriteHeader(http.StatusUnauthorized) })
		url := front.URL + blobPath
		var pulls sync.WaitGroup
		for i := range 9 {
			pulls.Go(func() {
				if got := through(url, i).Get(url, fmt.Sprint("Authorization: Bearer good", i)); got.Body != blob || got.Hit() {
					t.Errorf("pull %d: %d, %s", i, got.Status, got.CacheStatus())
				}
			})
		}
		if pulls.Wait(); downloads.Load() != 1 {
			t.Errorf("the blob was downloaded %d times", downloads.Load())
		}
		for i := range 3 {
			for _, field := range []string{"Accept: */*", "Authorization: Bearer bad", "Cookie: a=1", "Range: bytes=0-3", "Cache-Control: only-if-cached, max-stale"} {
				if got := through(url, i).Get(url, field); got.Status != http.StatusUnauthorized && got.Status != http.StatusGatewayTimeout {
					t.Errorf("with %s: %d %q", field, got.Status, got.Body)
				}
			}
		}
	}, preset(t, "oci"))
}

func TestGuardHoldsOnANodeWithoutTheRule(t *testing.T) {
	t.Parallel()
	front, _ := registry(t, blob, false, func(w http.ResponseWriter, _ *http.Request) { w.WriteHeader(http.StatusNotFound) })
	c, url := nodetest.StartCluster(t, 2, preset(t, "oci")), front.URL+blobPath
	nodes := c.Nearest(url)
	nodes[1].Get(url, "Authorization: Bearer good")
	if home := nodes[0].Restart(func(cfg *node.Config) { cfg.Rules = rules.Set{} }); home.Get(url).Status != http.StatusNotFound || home.Object(url).Role != "home" {
		t.Error("want the blob held, and not served")
	}
}

func TestRedirectToALoginPageApprovesNothing(t *testing.T) {
	t.Parallel()
	const path = "/pkg/-/pkg-1.0.0.tgz"
	origin := nodetest.StartOrigin(t, func(w http.ResponseWriter, r *http.Request) {
		switch {
		case r.URL.Path == "/login":
			_, _ = io.WriteString(w, "<html>log in")
		case r.Header.Get("Authorization") == "":
			w.WriteHeader(http.StatusUnauthorized)
		case r.Header.Get("Authorization") != "good":
			http.Redirect(w, r, "/login?next="+path, http.StatusFound)
		default:
			_, _ = io.WriteString(w, blob)
		}
	})
	n := nodetest.Start(t, preset(t, "npm"))
	for _, token := range []string{"", "bad", "good", "bad", "", "good"} {
		fields := slices.DeleteFunc([]string{"Authorization: " + token}, func(string) bool { return token == "" })
		if got := n.Get(origin.URL+path, fields...); (got.Body == blob) != (token == "good") || token == "bad" && got.Status != http.StatusFound {
			t.Errorf("token %q: %d %q, %s", token, got.Status, got.Body, got.CacheStatus())
		}
	}
}

func TestBodyWithAnotherDigestNeverCompletes(t *testing.T) {
	t.Parallel()
	for _, memory := range []int64{1 << 20, 0} {
		front, _ := registry(t, strings.ToUpper(blob), true, nil)
		n := nodetest.Start(t, preset(t, "oci"), func(cfg *node.Config) { cfg.Memory, cfg.Disk = memory, 0 })
		if got, err := n.Try(http.MethodGet, front.URL+blobPath); err == nil || n.Object(front.URL+blobPath).Role != "none" {
			t.Errorf("with %d bytes of memory: %q, %v", memory, got.Body, err)
		}
	}
}

func TestCopyFromBeforeTheRuleIsNotTakenAsVerified(t *testing.T) {
	t.Parallel()
	origin := nodetest.StartOrigin(t, nodetest.Fresh())
	n := nodetest.Start(t)
	n.Get(origin.URL + blobPath)
	if got, err := n.Restart(preset(t, "oci")).Try(http.MethodGet, origin.URL+blobPath); err == nil {
		t.Errorf("got %q, %s", got.Body, got.CacheStatus())
	}
}

func TestRulesInExchanges(t *testing.T) {
	artefacts := rules.Spec{Hosts: loopback, Lifetime: "1h"}
	overriding := rules.Spec{Hosts: loopback, Lifetime: "1h", OverridePrivate: true}
	for name, test := range map[string]struct {
		spec  rules.Spec
		steps []step
	}{
		"a lifetime":              {artefacts, []step{stores("Cache-Control: no-cache"), {want: "200 body-1 | Cache-Control: no-cache"}, hits}},
		"but not for an error":    {artefacts, []step{{origin: "404 | " + modified, want: "404 body-1"}, refetches}},
		"nor for a known client":  {artefacts, []step{{ask: "Authorization: a", origin: "200", want: "200 body-1"}, refetches}},
		"nor for a cookie":        {artefacts, []step{{ask: "Cookie: a=1", origin: "200", want: "200 body-1"}, refetches}},
		"nor for a portal's page": {rules.Spec{Hosts: loopback, Lifetime: "1h", FollowRedirects: true}, []step{stores("Content-Type: text/html"), refetches}},
		"a stranger's refusal is not for the approved": {rules.Spec{Hosts: loopback, Lifetime: "1h", Approve: true}, []step{
			{origin: "404 | " + fresh, want: "404 body-1"}, {ask: "Authorization: a", origin: "200", want: "200 body-3"}}},
		"revalidate allows no stale use": {rules.Spec{Hosts: loopback, Revalidate: true}, []step{
			stores(tagged, "Cache-Control: stale-while-revalidate=60"), {ask: "Cache-Control: max-stale", origin: "200", want: "200 body-2"}}},
		"private stands":    {artefacts, []step{stores("Cache-Control: private"), refetches}},
		"no-store stands":   {artefacts, []step{stores("Cache-Control: no-store"), refetches}},
		"unless overridden": {overriding, []step{stores("Cache-Control: private"), {want: "200 body-1 | Cache-Status: pcache; hit*"}}},
		"an index is not guessed at": {rules.Spec{Hosts: loopback, Preset: "apt"}, []step{
			stores(modified), {origin: "304", want: "200 body-1"}, refetches}},
		"npm's two forms of metadata": {rules.Spec{Hosts: loopback, Preset: "npm"}, []step{
			{ask: "Accept: application/vnd.npm.install-v1+json", origin: "200 | " + fresh, want: "200 body-1"},
			{ask: "Accept: application/json", origin: "200 | " + fresh, want: "200 body-2"},
			{ask: "Accept: application/vnd.npm.install-v1+json", want: "200 body-1 | Vary:"}}},
		"an image tag moves": {rules.Spec{Hosts: loopback, Preset: "oci"}, []step{
			stores(fresh, tagged), {origin: "304", want: "200 body-1"}, {origin: fields("200", fresh, `Etag: "b"`), want: "200 body-2"}}},
	} {
		t.Run(name, func(t *testing.T) {
			c := nodetest.StartCluster(t, 2, nodetest.WithRules(t, nil, test.spec))
			play(t, test.steps, func(url string, i int) *nodetest.Node { return c.Nearest(url)[(i+1)%2] })
		})
	}
}

func TestARuleHoldsForACopyThatANodeWithoutItStored(t *testing.T) {
	t.Parallel()
	c, origin := nodetest.StartCluster(t, 1), nodetest.StartOrigin(t, nodetest.Fresh())
	strict := c.Add(nodetest.WithRules(t, nil, rules.Spec{Hosts: loopback, Path: "^/", Revalidate: true}))
	c.Settle()
	for i := range 8 { // so that each is the home of some
		url := fmt.Sprint(origin.URL, "/", i)
		c.Nodes[0].Get(url)
		if got := strict.Get(url); got.Hit() {
			t.Errorf("%s: %s", url, got.CacheStatus())
		}
	}
}

// An API's login is no HTML page, and need not state its length.
func TestARedirectApprovesOnlyIfItShowsTheStoredFile(t *testing.T) {
	t.Parallel()
	const path = "/pkg/-/pkg-1.0.0.tgz"
	for _, field := range []string{"Content-Length: 2", "Transfer-Encoding: chunked", "Content-Encoding: br"} {
		origin := nodetest.StartOrigin(t, func(w http.ResponseWriter, r *http.Request) {
			switch {
			case r.URL.Path == "/login":
				nodetest.AddFields(w.Header(), "Content-Type: application/json", field)
				_, _ = io.WriteString(w, "{}")
			case r.Header.Get("Authorization") != "good":
				http.Redirect(w, r, "/login", http.StatusFound)
			default:
				nodetest.AddFields(w.Header(), tagged)
				_, _ = io.WriteString(w, blob)
			}
		})
		n := nodetest.Start(t, preset(t, "npm"))
		for _, ask := range []string{"Accept: */*", "Range: bytes=0-3", `If-None-Match: "a"`} {
			wantFile(t, n, origin.URL+path, blob, "Authorization: good")
			if got := n.Get(origin.URL+path, "Authorization: bad", ask); got.Body == blob[:4] || got.Header["Etag"] != nil {
				t.Errorf("a login with %s, asked with %s: %d %q", field, ask, got.Status, got.Body)
			}
		}
	}
}
