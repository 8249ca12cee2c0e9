//go:build clients

package test

import (
	"archive/tar"
	"archive/zip"
	"bufio"
	"bytes"
	"compress/gzip"
	"context"
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/rand"
	"crypto/sha256"
	"crypto/tls"
	"crypto/x509"
	"crypto/x509/pkix"
	"encoding/json"
	"encoding/pem"
	"fmt"
	"io"
	"maps"
	"net"
	"net/http"
	"net/http/httptest"
	"net/http/httputil"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"slices"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/pcache/pcache/internal/lab/cluster"
	"github.com/pcache/pcache/internal/nodetest"
	"github.com/pcache/pcache/internal/piece"
)

// Go's clients skip their proxy for an address on loopback, but not for these
// names, and a node knows them without asking a resolver.
const (
	// siteName and cdnName are intercepted, as 127.0.0.1 is.
	siteName = "site.localhost"
	cdnName  = "cdn.localhost"
	// storageName and tokenName are not.
	storageName = "storage.localhost"
	tokenName   = "token.localhost"
)

// site is one origin, over HTTP and HTTPS, and a cluster in front of it. The
// nodes reach 127.0.0.1 directly, and the names through a parent proxy.
type site struct {
	plain, secure *httptest.Server
	// certificate is the file that holds the origin's own.
	certificate string
	nodes       []siteNode
	// sent counts the bytes of all bodies.
	sent atomic.Int64

	cluster *cluster.Cluster
	// config is the nodes' file.
	config string

	mu   sync.Mutex
	gets map[string]int
	// checkOffline sets these. indexes holds the fields of the latest request for each index's URL.
	indexPaths  *regexp.Regexp
	indexFields []string
	indexes     map[string]http.Header
}

// siteNode is what a client is told of its node.
type siteNode struct {
	// proxy is a URL, and ca a file with the output of `pcached ca`.
	proxy, ca string
}

// startSite gives the intercepted hosts a preset's rules, or none.
func startSite(t *testing.T, nodes int, preset string, handler http.Handler) *site {
	t.Helper()
	dir := t.TempDir()
	s := &site{gets: map[string]int{}, indexes: map[string]http.Header{}}
	counted := http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if tunnelled := r.Host == tokenName || r.Header.Get("Upgrade") != ""; !tunnelled && r.Header.Get("Via") == "" {
			t.Errorf("%s %s%s did not come from a node's cache", r.Method, r.Host, r.URL.Path)
		}
		if r.Method == http.MethodGet {
			s.mu.Lock()
			s.gets[r.URL.Path]++
			s.mu.Unlock()
		}
		s.ageIndex(w, r)
		handler.ServeHTTP(meteredWriter{w, &s.sent}, r)
	})
	s.plain, s.secure = httptest.NewServer(counted), httptest.NewUnstartedServer(counted)
	t.Cleanup(s.plain.Close)
	pair := siteCertificate(t)
	s.certificate = saveFile(t, dir, "origin.crt", pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: pair.Certificate[0]}))
	s.secure.EnableHTTP2, s.secure.TLS = true, &tls.Config{Certificates: []tls.Certificate{pair}, NextProtos: []string{"h2", "http/1.1"}}
	s.secure.StartTLS()
	t.Cleanup(s.secure.Close)
	parent := httptest.NewServer(s.parentProxy(t))
	t.Cleanup(parent.Close)

	hosts := fmt.Sprintf(`["127.0.0.1", %q, %q]`, siteName, cdnName)
	config := fmt.Sprintf(`intercept = %s
origin-ca = %q
allow-origins = ["127.0.0.0/8"]
upstream-proxy = %q
upstream-except = ["127.0.0.1"]
`, hosts, s.certificate, parent.URL)
	if preset != "" {
		config += fmt.Sprintf("[[rule]]\nhosts = %s\npreset = %q\n", hosts, preset)
	}
	s.config = saveFile(t, dir, "pcached.toml", config)
	s.cluster = startCluster(t, nodes, "--config="+s.config)
	for _, n := range s.cluster.Nodes() {
		s.nodes = append(s.nodes, siteNodeOf(t, n))
	}
	return s
}

func siteNodeOf(t *testing.T, n *cluster.Node) siteNode {
	ca := output(t, program(t, "pcached", "ca", "--dir", n.Dir))
	return siteNode{proxy: "http://" + n.Proxy, ca: saveFile(t, t.TempDir(), "node.crt", ca)}
}

type meteredWriter struct {
	http.ResponseWriter
	sent *atomic.Int64
}

// Write counts first, so that no client can finish before its bytes are counted.
func (w meteredWriter) Write(p []byte) (int, error) {
	w.sent.Add(int64(len(p)))
	return w.ResponseWriter.Write(p)
}

func (w meteredWriter) Unwrap() http.ResponseWriter { return w.ResponseWriter }

// Hijack is for x/net/websocket, which does not unwrap.
func (w meteredWriter) Hijack() (net.Conn, *bufio.ReadWriter, error) {
	return http.NewResponseController(w.ResponseWriter).Hijack()
}

func siteCertificate(t *testing.T) tls.Certificate {
	key, err := ecdsa.GenerateKey(elliptic.P256(), rand.Reader)
	must(t, err)
	template := &x509.Certificate{
		Subject: pkix.Name{CommonName: "the origin"}, NotBefore: time.Now().Add(-time.Hour), NotAfter: time.Now().Add(time.Hour),
		DNSNames: []string{siteName, cdnName, storageName, tokenName}, IPAddresses: []net.IP{net.IPv4(127, 0, 0, 1)},
	}
	der, err := x509.CreateCertificate(rand.Reader, template, template, key.Public(), key)
	must(t, err)
	return tls.Certificate{Certificate: [][]byte{der}, PrivateKey: key}
}

// parentProxy leads the site's names to its listeners, and nothing anywhere else.
func (s *site) parentProxy(t *testing.T) http.HandlerFunc {
	plain, secure := s.plain.Listener.Addr().String(), s.secure.Listener.Addr().String()
	forward := &httputil.ReverseProxy{
		Transport: &http.Transport{DisableKeepAlives: true, DisableCompression: true},
		Rewrite:   func(r *httputil.ProxyRequest) { r.Out.URL.Host = plain },
	}
	return func(w http.ResponseWriter, r *http.Request) {
		if !slices.Contains([]string{siteName, cdnName, storageName, tokenName}, r.URL.Hostname()) {
			t.Errorf("a client asked for %s", r.URL.Host)
			http.Error(w, "not one of the site's names", http.StatusForbidden)
			return
		}
		if r.Method != http.MethodConnect {
			forward.ServeHTTP(w, r)
			return
		}
		far, err := net.Dial("tcp", map[string]string{"80": plain, "443": secure}[r.URL.Port()])
		if err != nil {
			http.Error(w, err.Error(), http.StatusBadGateway)
			return
		}
		defer far.Close()
		near, buffered, err := http.NewResponseController(w).Hijack()
		if err != nil {
			t.Error(err)
			return
		}
		defer near.Close()
		_, _ = io.WriteString(near, "HTTP/1.1 200 OK\r\n\r\n")
		go func() {
			_, _ = io.Copy(far, buffered.Reader)
			_ = far.Close()
		}()
		_, _ = io.Copy(near, far)
	}
}

// wantGets checks how many GETs the origin has had for each path, conditional ones included.
func (s *site) wantGets(t *testing.T, want int, paths ...string) {
	t.Helper()
	s.mu.Lock()
	defer s.mu.Unlock()
	for _, path := range paths {
		if s.gets[path] != want {
			t.Errorf("the origin had %d GETs of %s, want %d; all of them: %v", s.gets[path], path, want, s.gets)
		}
	}
}

const (
	// wholeSize is that of the largest file that is stored whole, and artefactSize that of one in three pieces.
	wholeSize    = piece.MinFileSize
	artefactSize = wholeSize + 1<<20
)

// wantShared has each node's client download a large file that is new to the cluster. Only the first may get it from the origin.
func (s *site) wantShared(t *testing.T, download func(siteNode)) {
	t.Helper()
	before := s.sent.Load()
	download(s.nodes[0])
	sent := s.sent.Load() - before
	t.Logf("the origin sent %d bytes for the first client", sent)
	if sent < wholeSize {
		t.Errorf("the origin sent only %d bytes of a new file", sent)
	}
	for _, n := range s.nodes[1:] {
		s.wantCached(t, func() { download(n) })
	}
}

// wantCached checks that under 1% of a large file comes from the origin.
func (s *site) wantCached(t *testing.T, download func()) {
	t.Helper()
	before := s.sent.Load()
	download()
	sent := s.sent.Load() - before
	t.Logf("the origin sent %d bytes for a later client", sent)
	if sent*100 >= wholeSize {
		t.Errorf("the origin sent %d bytes for a file that the cluster had", sent)
	}
}

// wantBody has curl follow any redirects to a file.
func (n siteNode) wantBody(t *testing.T, want, url string, flags ...string) {
	t.Helper()
	if got := n.curl(t, append(flags, "--fail", "--location", url)...); got != want {
		t.Errorf("%s %q through %s: %d other bytes, want %d", url, flags, n.proxy, len(got), len(want))
	}
}

// wantRefusal checks that every node passes on the origin's refusal, and no byte of the file.
func (s *site) wantRefusal(t *testing.T, status int, url string, flags ...string) {
	t.Helper()
	for _, n := range s.nodes {
		for _, field := range []string{"Accept: */*", "Range: bytes=0-99", "Cache-Control: max-stale"} {
			if got := n.curl(t, append(flags, "--header", field, "--write-out", "%{http_code}", url)...); got != fmt.Sprint(refusal, "\n", status) {
				t.Errorf("%s %q with %s through %s: %.40q, want a %d", url, flags, field, n.proxy, got, status)
			}
		}
	}
}

// refusal is the body with which a mock turns a request down.
const refusal = "refused"

// checkReleases is what every package manager must do. It publishes two
// versions in turn, and each node's client must get the latest, although the
// origin sends each artefact once. publish returns their paths, and install the version that it got.
func (s *site) checkReleases(t *testing.T, publish func(version string) []string, install func(siteNode) string) {
	t.Helper()
	nodes := slices.Clone(s.nodes)
	for _, version := range []string{"1.0.0", "1.1.0"} {
		artefacts := publish(version)
		for _, n := range nodes {
			if got := install(n); got != version {
				t.Errorf("through %s the client got %q, want %s", n.proxy, got, version)
			}
			s.wantGets(t, 1, artefacts...)
		}
		slices.Reverse(nodes)
	}
}

// shelf serves files with validators and no Cache-Control. They seem a year
// old, so a cache that guessed an index's lifetime would keep it for long.
type shelf struct {
	files sync.Map
}

type shelved struct {
	kind     string
	body     []byte
	modified time.Time
}

// put returns the path.
func (s *shelf) put(path, kind string, body []byte) string {
	modified := time.Now().AddDate(-1, 0, 0)
	if old, ok := s.files.Load(path); ok {
		modified = old.(shelved).modified.Add(time.Hour)
	}
	s.files.Store(path, shelved{kind, body, modified})
	return path
}

func (s *shelf) ServeHTTP(w http.ResponseWriter, r *http.Request) { s.serve(w, r, r.URL.Path) }

func (s *shelf) serve(w http.ResponseWriter, r *http.Request, path string) {
	found, ok := s.files.Load(path)
	if !ok {
		http.NotFound(w, r)
		return
	}
	file := found.(shelved)
	nodetest.AddFields(w.Header(), "Content-Type: "+file.kind, `ETag: "`+sha256Of(file.body)+`"`)
	http.ServeContent(w, r, "", file.modified, bytes.NewReader(file.body))
}

// machine is a client's computer: an empty home folder, and none of this process's environment.
type machine struct {
	t    *testing.T
	home string
	env  []string
}

func newMachine(t *testing.T, env ...string) *machine {
	home := t.TempDir()
	return &machine{t, home, append([]string{"HOME=" + home, "TMPDIR=" + home, "PATH=/usr/bin:/bin:" + os.Getenv("PATH"), "LC_ALL=C"}, env...)}
}

// machine is one that uses the node.
func (n siteNode) machine(t *testing.T, env ...string) *machine {
	return newMachine(t, append(env, "http_proxy="+n.proxy, "https_proxy="+n.proxy)...)
}

// command prefers Debian's program to another of the same name.
func (m *machine) command(name string, args ...string) *exec.Cmd {
	if path, err := exec.LookPath("/usr/bin/" + name); err == nil {
		name = path
	}
	ctx, cancel := context.WithTimeout(m.t.Context(), nodetest.Timeout)
	m.t.Cleanup(cancel)
	cmd := exec.CommandContext(ctx, name, args...)
	cmd.Dir, cmd.Env, cmd.WaitDelay = m.home, m.env, time.Second
	return cmd
}

func (m *machine) run(name string, args ...string) string {
	m.t.Helper()
	return output(m.t, m.command(name, args...))
}

// read returns the one file in the home folder that matches a pattern.
func (m *machine) read(pattern string) string {
	m.t.Helper()
	content, err := os.ReadFile(m.find(pattern))
	must(m.t, err)
	return string(content)
}

func (m *machine) find(pattern string) string {
	m.t.Helper()
	paths, err := filepath.Glob(filepath.Join(m.home, pattern))
	if err != nil || len(paths) != 1 {
		m.t.Fatalf("%s matches %v, %v", pattern, paths, err)
	}
	return paths[0]
}

// saveFile returns the file's path.
func saveFile[T string | []byte](t *testing.T, dir, name string, content T) string {
	t.Helper()
	path := filepath.Join(dir, name)
	must(t, os.MkdirAll(filepath.Dir(path), 0o755))
	must(t, os.WriteFile(path, []byte(content), 0o644))
	return path
}

func sha256Of(content []byte) string { return fmt.Sprintf("%x", sha256.Sum256(content)) }

// noise does not compress.
func noise(size int) string {
	content := make([]byte, size)
	_, _ = rand.Read(content) // documented never to fail
	return string(content)
}

type jsonObject = map[string]any

func jsonOf(t *testing.T, value jsonObject) []byte {
	text, err := json.Marshal(value)
	must(t, err)
	return text
}

func zipOf(t *testing.T, files map[string]string) []byte {
	var archive bytes.Buffer
	w := zip.NewWriter(&archive)
	for _, name := range slices.Sorted(maps.Keys(files)) {
		file, err := w.Create(name)
		must(t, err)
		_, err = io.WriteString(file, files[name])
		must(t, err)
	}
	must(t, w.Close())
	return archive.Bytes()
}

func tarballOf(t *testing.T, files map[string]string) []byte {
	var archive bytes.Buffer
	compressed := gzip.NewWriter(&archive)
	w := tar.NewWriter(compressed)
	for _, name := range slices.Sorted(maps.Keys(files)) {
		must(t, w.WriteHeader(&tar.Header{Name: name, Mode: 0o644, Size: int64(len(files[name]))}))
		_, err := io.WriteString(w, files[name])
		must(t, err)
	}
	must(t, w.Close())
	must(t, compressed.Close())
	return archive.Bytes()
}
