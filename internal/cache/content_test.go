package cache_test

import (
	"context"
	"crypto/sha256"
	"errors"
	"fmt"
	"io"
	"math/rand/v2"
	"net/http"
	"net/netip"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/pcache/pcache/internal/entry"
	"github.com/pcache/pcache/internal/node"
	"github.com/pcache/pcache/internal/nodetest"
	"github.com/pcache/pcache/internal/rules"
)

const (
	smallFile = 100 << 10
	largeFile = 3*entry.PieceSize + 17
)

func inBothSizes(t *testing.T, test func(t *testing.T, content string)) {
	t.Parallel()
	for name, size := range map[string]int{"small": smallFile, "in pieces": largeFile} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			test(t, randomText(1, size))
		})
	}
}

func randomText(seed byte, size int) string {
	content := make([]byte, size)
	_, _ = rand.NewChaCha8([32]byte{seed}).Read(content)
	return string(content)
}

func layerPath(repository, content string) string {
	return fmt.Sprintf("/v2/%s/blobs/sha256:%x", repository, sha256.Sum256([]byte(content)))
}

// storage serves one file at every path, and counts the bytes of it that it sends.
type storage struct {
	*nodetest.Origin
	content atomic.Pointer[string]
	sent    atomic.Int64
}

// startStorage lets admit, if it is set, refuse a request or add fields.
func startStorage(t *testing.T, content string, admit func(http.ResponseWriter, *http.Request) bool) *storage {
	s := &storage{}
	s.content.Store(&content)
	s.Origin = nodetest.StartOrigin(t, func(w http.ResponseWriter, r *http.Request) {
		if admit == nil || admit(w, r) {
			w.Header().Set("Content-Type", "application/octet-stream")
			http.ServeContent(w, r, "", time.Time{}, countingReader{strings.NewReader(*s.content.Load()), &s.sent})
		}
	})
	return s
}

type countingReader struct {
	*strings.Reader
	count *atomic.Int64
}

func (r countingReader) Read(p []byte) (int, error) {
	n, err := r.Reader.Read(p)
	r.count.Add(int64(n))
	return n, err
}

func adding(fields ...string) func(http.ResponseWriter, *http.Request) bool {
	return func(w http.ResponseWriter, _ *http.Request) bool {
		nodetest.AddFields(w.Header(), fields...)
		return true
	}
}

// needingToken admits "Authorization: REPOSITORY" to /v2/REPOSITORY/.
func needingToken(w http.ResponseWriter, r *http.Request) bool {
	if !strings.HasPrefix(r.URL.Path, "/v2/"+r.Header.Get("Authorization")+"/") {
		w.WriteHeader(http.StatusUnauthorized)
		return false
	}
	return true
}

// wantCopies allows for the single bytes of approvals.
func (s *storage) wantCopies(t *testing.T, copies int64) {
	t.Helper()
	if size := int64(len(*s.content.Load())); s.sent.Load() < copies*size || s.sent.Load() > copies*size+100 {
		t.Errorf("the origin sent %d bytes, want %d copies of %d", s.sent.Load(), copies, size)
	}
}

func wantFile(t *testing.T, n *nodetest.Node, url, content string, fields ...string) nodetest.Answer {
	t.Helper()
	got := n.Get(url, fields...)
	if got.Body != content {
		t.Errorf("%s %v: status %d with %d other bytes, %s", url, fields, got.Status, len(got.Body), got.CacheStatus())
	}
	return got
}

func roomy(cfg *node.Config) { cfg.Memory, cfg.Disk = 64<<20, 0 }

func registries(t *testing.T, size int) *nodetest.Cluster {
	return nodetest.StartCluster(t, size, preset(t, "oci"), roomy)
}

func TestOneLayerUnderManyNamesCrossesOnce(t *testing.T) {
	inBothSizes(t, func(t *testing.T, content string) {
		c, first, mirror := registries(t, 3), startStorage(t, content, adding("Vary: Accept-Encoding")), startStorage(t, content, adding("X-Served-By: mirror"))
		for i, encoding := range []string{"identity", "gzip", "zstd, gzip, deflate"} {
			if got := wantFile(t, c.Nodes[i], first.URL+layerPath("a", content), content, "Accept-Encoding: "+encoding); got.Hit() != (i > 0) {
				t.Errorf("%s: %s", encoding, got.CacheStatus())
			}
		}
		for i, url := range []string{first.URL + layerPath("b", content), first.URL + layerPath("a", content) + "?ns=docker.io", mirror.URL + layerPath("a", content)} {
			if got := wantFile(t, c.Nodes[i], url, content); !strings.Contains(got.CacheStatus(), "detail=same-content") {
				t.Errorf("%s: %s", url, got.CacheStatus())
			}
			got := wantFile(t, c.Nodes[(i+1)%3], url, content[70000:], "Range: bytes=70000-")
			if !got.Hit() || (got.Header.Get("X-Served-By") != "") != strings.HasPrefix(url, mirror.URL) {
				t.Errorf("%s again: %v", url, got.Header)
			}
		}
		first.wantCopies(t, 1)
		mirror.wantCopies(t, 0)
	})
}

func TestBorrowedPiecesAreStoredOnceAndSurviveARestart(t *testing.T) {
	t.Parallel()
	content := randomText(1, largeFile)
	n, origin := nodetest.Start(t, preset(t, "oci"), func(cfg *node.Config) { cfg.Disk = 64 << 20 }), startStorage(t, content, nil)
	wantFile(t, n, origin.URL+layerPath("a", content), content)
	wantFile(t, n, origin.URL+layerPath("b", content), content)
	n = n.Restart()
	if got := wantFile(t, n, origin.URL+layerPath("b", content), content); !got.Hit() {
		t.Error(got.CacheStatus())
	}
	wantFile(t, n, origin.URL+layerPath("c", content), content)
	origin.wantCopies(t, 1)
	if bytes, objects := n.Metric("pcache_store_bytes"), n.Metric("pcache_store_objects"); bytes > 1.1*largeFile || objects != 3 {
		t.Errorf("the store has %v bytes in %v objects", bytes, objects)
	}
}

func TestALayerThatCameInRangesGetsItsName(t *testing.T) {
	t.Parallel()
	content := randomText(1, largeFile)
	c, origin := registries(t, 2), startStorage(t, content, nil)
	const cut = 2 * entry.PieceSize
	wantFile(t, c.Nodes[0], origin.URL+layerPath("a", content), content[cut:], fmt.Sprint("Range: bytes=", cut, "-"))
	wantFile(t, c.Nodes[0], origin.URL+layerPath("a", content), content[:cut], fmt.Sprint("Range: bytes=0-", cut-1))
	tries := 0
	nodetest.Eventually(t, "a new repository is joined to the layer", func() bool {
		tries++
		got := wantFile(t, c.Nodes[1], origin.URL+layerPath(fmt.Sprint("b", tries), content), content[:1], "Range: bytes=0-0")
		return strings.Contains(got.CacheStatus(), "same-content")
	})
}

func TestKnowingADigestGrantsNothing(t *testing.T) {
	inBothSizes(t, func(t *testing.T, content string) {
		c, home := registries(t, 2), startStorage(t, content, needingToken)
		wantFile(t, c.Nodes[0], home.URL+layerPath("a", content), content, "Authorization: a")

		pretend := func(status int, fields ...string) string {
			return nodetest.StartOrigin(t, func(w http.ResponseWriter, _ *http.Request) {
				nodetest.AddFields(w.Header(), fields...)
				w.WriteHeader(status)
			}).URL
		}
		length := fmt.Sprint("Content-Length: ", len(content))
		for name, ask := range map[string][]string{
			"no token":                       {home.URL + layerPath("b", content)},
			"another repository's token":     {home.URL + layerPath("b", content), "Authorization: a"},
			"only if cached":                 {home.URL + layerPath("b", content), "Authorization: b", "Cache-Control: only-if-cached"},
			"another host knows the length":  {pretend(200, length) + layerPath("a", content)},
			"and has a login of its own too": {pretend(200, length) + layerPath("a", content), "Authorization: a"},
		} {
			for _, n := range c.Nodes {
				if got, _ := n.Try(http.MethodGet, ask[0], ask[1:]...); strings.Contains(got.Body, content[:100]) {
					t.Errorf("%s: %s", name, got.CacheStatus())
				}
			}
		}
		wantFile(t, c.Nodes[1], home.URL+layerPath("b", content), content, "Authorization: b")
		home.wantCopies(t, 1)
		if got := c.Nodes[0].Get(home.URL + layerPath("b", content)); got.Status != http.StatusUnauthorized {
			t.Errorf("the joined copy answered a stranger: %d", got.Status)
		}
	})
}

func TestOnlyAFileOfTheStoredLengthIsJoined(t *testing.T) {
	t.Parallel()
	content := randomText(1, smallFile)
	n, path := registries(t, 1).Nodes[0], layerPath("a", content)
	wantFile(t, n, startStorage(t, content, nil).URL+path, content)
	length := fmt.Sprint("Content-Length: ", len(content))
	for name, answer := range map[string][]string{
		"a page":         {length, "Content-Type: text/html"},
		"no length":      {"Transfer-Encoding: chunked"},
		"another length": {length + "0"},
		"a redirect":     {length, "Location: /nowhere", "Docker-Content-Digest: " + path[strings.LastIndex(path, "/")+1:]},
	} {
		origin := nodetest.StartOrigin(t, func(w http.ResponseWriter, _ *http.Request) {
			if nodetest.AddFields(w.Header(), answer...); w.Header().Get("Location") != "" {
				w.WriteHeader(http.StatusTemporaryRedirect)
			}
		})
		for _, fields := range [][]string{nil, {"Authorization: a"}} {
			if got, _ := n.Try(http.MethodGet, origin.URL+path, fields...); got.Body == content {
				t.Errorf("%s: %s", name, got.CacheStatus())
			}
		}
	}
}

func TestWrongBytesGetNoName(t *testing.T) {
	inBothSizes(t, func(t *testing.T, content string) {
		c, liar, honest := registries(t, 2), startStorage(t, randomText(2, len(content)), nil), startStorage(t, content, nil)
		_, _ = c.Nodes[0].Try(http.MethodGet, liar.URL+layerPath("a", content), "Range: bytes=0-4999")
		if _, err := c.Nodes[0].Try(http.MethodGet, liar.URL+layerPath("a", content)); err == nil {
			t.Error("the wrong body was completed")
		}
		wantFile(t, c.Nodes[1], honest.URL+layerPath("a", content), content[:5000], "Range: bytes=0-4999")
	})
}

// The first origin serves the right bytes once, and other bytes when the pieces have been evicted and are fetched again.
func TestBorrowedPiecesThatHaveChangedAreNotServed(t *testing.T) {
	t.Parallel()
	content := randomText(1, largeFile)
	n, fickle, honest := registries(t, 1).Nodes[0], startStorage(t, content, nil), startStorage(t, content, nil)
	lender, borrower := fickle.URL+layerPath("a", content), honest.URL+layerPath("a", content)
	wantFile(t, n, lender, content)
	wantFile(t, n, borrower, content)
	honest.wantCopies(t, 0)

	other := randomText(2, largeFile)
	fickle.content.Store(&other)
	filler := startStorage(t, other, nil)
	for i := 0; n.Object(lender).Bytes > 0; i++ {
		n.Get(filler.URL+layerPath(fmt.Sprint("f", i), other), "Cache-Control: no-cache")
		_, _ = n.Try(http.MethodHead, lender) // which keeps the entries, and not their pieces
		_, _ = n.Try(http.MethodHead, borrower)
	}
	wantFile(t, n, lender, other[:100], "Range: bytes=0-99")
	if got, err := n.Try(http.MethodHead, borrower); err != nil || !got.Hit() {
		t.Fatalf("the borrower's entry is gone: %v", err)
	}
	wantFile(t, n, borrower, content[:100], "Range: bytes=0-99")
	wantFile(t, n, borrower, content)
}

func TestAPurgedURLIsFetchedAnewAndItsBorrowersGoOn(t *testing.T) {
	inBothSizes(t, func(t *testing.T, content string) {
		c, origin := registries(t, 2), startStorage(t, content, nil)
		a, b, d := origin.URL+layerPath("a", content), origin.URL+layerPath("b", content), origin.URL+layerPath("d", content)
		for _, url := range []string{a, b, d} {
			wantFile(t, c.Nodes[0], url, content)
		}
		c.Nodes[0].Purge(a)
		nodetest.Eventually(t, "the pieces are deleted", func() bool { return c.Metric("pcache_store_bytes") < entry.PieceSize })
		wantFile(t, c.Nodes[1], b, content)
		before := origin.sent.Load()
		c.Nodes[0].Purge(d)
		if wantFile(t, c.Nodes[1], d, content); origin.sent.Load()-before != int64(len(content)) {
			t.Error("the purged URL did not come from the origin")
		}
	})
}

func TestContentFromAPrivateAddressIsJoinedOnItsNodeAlone(t *testing.T) {
	inBothSizes(t, func(t *testing.T, content string) {
		c, origin := nodetest.StartCluster(t, 2, preset(t, "oci"), roomy, func(cfg *node.Config) { cfg.AllowOrigins = nil }), startStorage(t, content, nil)
		wantFile(t, c.Nodes[0], origin.URL+layerPath("a", content), content)
		wantFile(t, c.Nodes[0], origin.URL+layerPath("b", content), content)
		origin.wantCopies(t, 1)
		wantFile(t, c.Nodes[1], origin.URL+layerPath("c", content), content)
		origin.wantCopies(t, 2)
	})
}

func TestMirrorsShareAFileOnlyIfItsTagIsTheSame(t *testing.T) {
	inBothSizes(t, func(t *testing.T, content string) {
		c := nodetest.StartCluster(t, 2, roomy, nodetest.WithRules(t, nil, rules.Spec{Hosts: loopback, Path: `(?P<mirrored>/pool/.*)`, Lifetime: "1h"}))
		other := randomText(2, len(content))
		first, second, third := startStorage(t, content, adding(tagged)), startStorage(t, content, adding(tagged)), startStorage(t, other, adding(`Etag: "b"`))
		wantFile(t, c.Nodes[0], first.URL+"/debian/pool/a.deb", content)
		wantFile(t, c.Nodes[1], second.URL+"/pub/debian/pool/a.deb", content)
		second.wantCopies(t, 0)
		wantFile(t, c.Nodes[1], third.URL+"/debian/pool/a.deb", other)
		wantFile(t, c.Nodes[1], second.URL+"/debian/pool/b.deb", content)
		second.wantCopies(t, 1)
	})
}

func redirector(t *testing.T, to *storage, fields ...string) *nodetest.Origin {
	return nodetest.StartOrigin(t, func(w http.ResponseWriter, _ *http.Request) {
		nodetest.AddFields(w.Header(), append(fields[:len(fields):len(fields)], "Location: "+to.URL+"/object?sig=1")...)
		w.WriteHeader(http.StatusFound)
	})
}

func TestWhenAPrivateStorageLinkIsKept(t *testing.T) {
	const zip, private, public = "/m/@v/v1.0.0.zip", "Cache-Control: private, max-age=0", "Cache-Control: public, max-age=600"
	inBothSizes(t, func(t *testing.T, content string) {
		layer := layerPath("a", content)
		c := nodetest.StartCluster(t, 2, roomy, nodetest.WithRules(t, nil,
			rules.Spec{Hosts: loopback, Path: `\.zip`, Lifetime: "1h", FollowRedirects: true, Approve: true}, rules.Spec{Hosts: loopback, Preset: "oci"}))
		for name, test := range map[string]struct {
			path, ask, redirect, link string
			copies                    int64
		}{
			"a digest":                       {layer, "X: y", private, private, 1},
			"a digest and a token":           {layer, "Authorization: a", private, private, 1},
			"a digest, but no-store":         {layer, "X: y", public, "Cache-Control: private, no-store", 2},
			"a public redirect":              {zip, "X: y", public, private, 1},
			"a private redirect":             {zip, "X: y", private, private, 2},
			"a redirect that says nothing":   {zip, "X: y", "X: y", private, 2},
			"a public redirect and a token":  {zip, "Authorization: a", public, private, 2},
			"a public redirect and a cookie": {zip, "Cookie: a=1", public, private, 2},
			"a signed request":               {zip + "?token=a", "X: y", public, private, 2},
		} {
			t.Run(name, func(t *testing.T) {
				origin := startStorage(t, content, adding(test.link, tagged))
				url := redirector(t, origin, test.redirect).URL + test.path
				wantFile(t, c.Nodes[0], url, content, test.ask, "Cache-Control: no-cache") // lest it be joined to an earlier row's layer
				wantFile(t, c.Nodes[1], url, content, test.ask)
				origin.wantCopies(t, test.copies)
			})
		}
	})
}

// Amazon's registry answers a blob's HEAD with 401, whatever the token (aws/containers-roadmap#2671).
func TestApprovalWhereHeadIsRefused(t *testing.T) {
	inBothSizes(t, func(t *testing.T, content string) {
		c, links := registries(t, 2), startStorage(t, content, nil)
		front := nodetest.StartOrigin(t, func(w http.ResponseWriter, r *http.Request) {
			if r.Method == http.MethodHead {
				w.WriteHeader(http.StatusUnauthorized)
			} else if needingToken(w, r) {
				http.Redirect(w, r, links.URL+"/object", http.StatusTemporaryRedirect)
			}
		})
		for _, n := range c.Nodes {
			wantFile(t, n, front.URL+layerPath("a", content), content, "Authorization: a")
			wantFile(t, n, front.URL+layerPath("b", content), content, "Authorization: b")
			if got := n.Get(front.URL+layerPath("a", content), "Authorization: b"); got.Status != http.StatusUnauthorized {
				t.Errorf("a wrong token got %d", got.Status)
			}
		}
		links.wantCopies(t, 1)
	})
}

func TestATagThatNeedsATokenIsValidatedByItsApproval(t *testing.T) {
	t.Parallel()
	for _, field := range []string{"Etag", "Docker-Content-Digest"} {
		var origin *storage
		origin = startStorage(t, "first", func(w http.ResponseWriter, r *http.Request) bool {
			w.Header().Set(field, `"`+*origin.content.Load()+`"`)
			return needingToken(w, r)
		})
		c, url := registries(t, 2), origin.URL+"/v2/a/manifests/latest"
		for i := range 4 {
			wantFile(t, c.Nodes[i%2], url, "first", "Authorization: a")
		}
		gets := 0
		for _, r := range origin.Requests() {
			if r.Method == http.MethodGet {
				gets++
			}
		}
		if got := c.Nodes[0].Get(url); gets != 1 || got.Status != http.StatusUnauthorized {
			t.Errorf("%s: %d GETs, and a stranger got %d", field, gets, got.Status)
		}
		origin.content.Store(new("moved"))
		wantFile(t, c.Nodes[1], url, "moved", "Authorization: a")
	}
}

func TestAHeadKeepsItsRedirectsFields(t *testing.T) {
	t.Parallel()
	c := nodetest.StartCluster(t, 2, nodetest.WithRules(t, nil, rules.Spec{Hosts: loopback, Lifetime: "1h", FollowRedirects: true}))
	url := redirector(t, startStorage(t, blob, nil), "X-Repo-Commit: abc", "X-Ratelimit-Remaining: 7", "X-Refresh: /token?sig=1").URL + "/model"
	wantFile(t, c.Nodes[0], url, blob)
	got, err := c.Nodes[1].Try(http.MethodHead, url)
	if h := got.Header; err != nil || !got.Hit() || h.Get("X-Repo-Commit") != "abc" || h["X-Ratelimit-Remaining"] != nil || h["X-Refresh"] != nil {
		t.Errorf("%v, %v", h, err)
	}
}

// Other machines' clients may ask for the second URL, and may run its server.
func TestContentFromThisMachineIsNotJoinedToAnotherHost(t *testing.T) {
	inBothSizes(t, func(t *testing.T, content string) {
		hosts := nodetest.StartInternet(t, http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
			if w.Header().Set("Content-Length", fmt.Sprint(len(content))); r.Host == "127.0.0.1" {
				_, _ = io.WriteString(w, content)
			}
		}))
		n := nodetest.Start(t, roomy, hosts.Reached, nodetest.WithRules(t, nil, rules.Spec{Hosts: []string{"*"}, Preset: "oci"}), func(cfg *node.Config) {
			cfg.AllowOrigins = nil
			cfg.LookupHost = func(context.Context, string, string) ([]netip.Addr, error) { return nil, errors.New("no such host") }
		})
		wantFile(t, n, "http://127.0.0.1"+layerPath("a", content), content)
		for _, repository := range []string{"a", "b"} { // the first request shows that the host is private
			if got, _ := n.Try(http.MethodGet, "http://registry.internal"+layerPath(repository, content)); got.Body == content {
				t.Error(got.CacheStatus())
			}
		}
	})
}

func TestAFileThatCameOverPlainHTTPDoesNotAnswerForHTTPS(t *testing.T) {
	t.Parallel()
	hosts := nodetest.StartInternet(t, http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		nodetest.AddFields(w.Header(), tagged)
		_, _ = io.WriteString(w, map[bool]string{true: "forged", false: "honest"}[r.TLS == nil])
	}))
	const jar = "://repo1.maven.org/maven2/org/a/b/1/b-1.jar"
	n := nodetest.Start(t, hosts.Reached, nodetest.WithRules(t, []string{"maven"}))
	wantFile(t, n, "http"+jar, "forged")
	wantFile(t, n.Trust(n.TLS(), false), "https"+jar, "honest")
}

func TestAFieldThatRepeatsAFollowedLinkIsNotKept(t *testing.T) {
	t.Parallel()
	n, links := registries(t, 1).Nodes[0], signedStorage(t, blob)
	front := nodetest.StartOrigin(t, func(w http.ResponseWriter, r *http.Request) {
		http.Redirect(w, r, links.link("/file", 0), http.StatusFound)
	})
	wantFile(t, n, front.URL+blobPath, blob)
	if got := wantFile(t, n, front.URL+blobPath, blob); !got.Hit() || strings.Contains(fmt.Sprint(got.Header), signature) || got.Header.Get("Content-Disposition") != "n0" {
		t.Error(got.Header)
	}
}
