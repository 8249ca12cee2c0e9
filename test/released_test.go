//go:build released

package test

import (
	"crypto/sha256"
	"crypto/tls"
	"crypto/x509"
	"encoding/json"
	"encoding/pem"
	"fmt"
	"io"
	"math/rand/v2"
	"net"
	"net/http"
	"net/http/httptest"
	"os"
	"os/exec"
	"path"
	"path/filepath"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	"github.com/pcache/pcache/internal/admin"
	"github.com/pcache/pcache/internal/nodetest"
)

// releasedCommit is the release that every later build must work with.
const releasedCommit = "53b4c7d"

// Body sizes that the store keeps in different ways.
const (
	packedSize  = 1000      // shares a pack with other objects
	ownFileSize = 200 << 10 // is held in memory, and gets its own file
	largeSize   = 3 << 20   // goes straight to its file
	piecesSize  = 9 << 20   // is stored in pieces by today's build
)

// TestReleased holds today's build to two promises: it forms one cluster with
// the released build, and it opens the folders that the released build wrote.
func TestReleased(t *testing.T) {
	released, today := buildReleased(t), pcachedBuild{"today", filepath.Join(bin, "pcached")}
	for _, pair := range [][2]pcachedBuild{{released, today}, {today, released}} {
		home, other := pair[0], pair[1]
		t.Run("home is "+home.name, func(t *testing.T) {
			t.Run("sharing", func(t *testing.T) { checkSharing(t, home, other) })
			t.Run("missed purge", func(t *testing.T) { checkMissedPurge(t, home, other) })
			t.Run("preset", func(t *testing.T) { checkPreset(t, home, other) })
		})
	}
	t.Run("replicas", func(t *testing.T) { checkReplicas(t, released, today) })
	t.Run("operator's commands", func(t *testing.T) { checkOperating(t, released, today) })
	t.Run("rolling upgrade", func(t *testing.T) { checkRollingUpgrade(t, released, today) })
	t.Run("folder", func(t *testing.T) { checkReleasedFolder(t, released, today) })
	t.Run("command line", func(t *testing.T) { checkCommandLine(t, released, today) })
	t.Run("metrics and API", func(t *testing.T) { checkMetricsAndAPI(t, released, today) })
}

// checkSharing moves objects and purges between a home and two nodes of the other build.
func checkSharing(t *testing.T, homeBuild, otherBuild pcachedBuild) {
	secret := newSecretFlag(t)
	home := homeBuild.start(t, t.TempDir(), secret, "--policy=off")
	asker := otherBuild.start(t, t.TempDir(), secret, "--policy=off", "--join", home.Peer)
	third := otherBuild.start(t, t.TempDir(), secret, "--policy=off", "--join", home.Peer)
	nodes := awaitOneCluster(t, home, asker, third)

	for _, size := range []int{packedSize, largeSize, piecesSize} {
		t.Run(fmt.Sprint(size, " bytes"), func(t *testing.T) {
			origin := startSizedOrigin(t)
			byHome, byAsker := home.ownURL(t, origin.URL+"/home", size), home.ownURL(t, origin.URL+"/asker", size)
			home.expect(t, byHome, "fwd=uri-miss")
			asker.expect(t, byHome, "hit; source=peer")

			asker.expect(t, byAsker, "fwd=uri-miss")
			home.awaitCopy(t, byAsker)
			home.expect(t, byAsker, "hit; source=local")
			third.expect(t, byAsker, "hit")
			wantFetches(t, origin, 2)
		})
	}

	t.Run("Vary", func(t *testing.T) {
		origin := startSizedOrigin(t)
		url := home.ownURL(t, origin.URL+"/vary", packedSize)
		home.expect(t, url, "fwd=", "Accept-Language: de")
		asker.expect(t, url, "fwd=", "Accept-Language: fr")
		for _, language := range []string{"de", "fr"} {
			third.expect(t, url, "hit", "Accept-Language: "+language)
			home.expect(t, url, "hit", "Accept-Language: "+language)
		}
		wantFetches(t, origin, 2)
	})

	for _, size := range []int{largeSize, piecesSize} {
		t.Run(fmt.Sprint("range of ", size), func(t *testing.T) {
			origin := startSizedOrigin(t)
			url := home.ownURL(t, origin.URL, size)
			home.expect(t, url, "fwd=uri-miss")
			got := asker.send(t, http.MethodGet, url, "Range: bytes=2000000-2199999")
			if got.Status != http.StatusPartialContent || got.Body != sizedBody(url, "")[2000000:2200000] {
				t.Errorf("got status %d and %d bytes, which are not the range", got.Status, len(got.Body))
			}
			wantFetches(t, origin, 1)
		})
	}

	t.Run("a file that is only partly there", func(t *testing.T) {
		url := home.ownURL(t, startSizedOrigin(t).URL, piecesSize)
		for _, n := range []*buildNode{asker, home} {
			if got := n.send(t, http.MethodGet, url, "Range: bytes=0-99"); got.Body != sizedBody(url, "")[:100] {
				t.Errorf("%s: got status %d and %d bytes", n.name, got.Status, len(got.Body))
			}
		}
		for _, n := range []*buildNode{third, home, asker} {
			n.expect(t, url, "pcache")
		}
	})

	for name, order := range map[string][]*buildNode{"the home": {home, asker, third}, "the asker": {asker, home, third}} {
		t.Run("download begun by "+name, func(t *testing.T) { checkSharedDownload(t, home, order) })
	}

	t.Run("304", func(t *testing.T) {
		origin := startSizedOrigin(t)
		url := home.ownURL(t, origin.URL, largeSize)
		asker.expect(t, url, "fwd=uri-miss")
		version, received := home.awaitCopy(t, url).Version, home.peerBytesReceived(t)
		asker.expect(t, url, "fwd-status=304", "Cache-Control: no-cache")
		home.awaitNewHead(t, url, version, received)
		wantFetches(t, origin, 2)
	})

	t.Run("locate", func(t *testing.T) {
		url := home.ownURL(t, startSizedOrigin(t).URL, packedSize)
		asker.expect(t, url, "fwd=uri-miss")
		version := home.awaitCopy(t, url).Version
		for _, n := range nodes {
			found := n.locate(t, url)
			var holders []string
			for _, holder := range found.Holders {
				holders = append(holders, fmt.Sprint(holder.ID, " ", holder.Role, " ", holder.Version))
			}
			if found.Version != version || !slices.Contains(holders, fmt.Sprint(home.id, " home ", version)) || !slices.Contains(holders, fmt.Sprint(asker.id, " local ", version)) {
				t.Errorf("%s found version %d and holders %v", n.name, found.Version, holders)
			}
		}
	})

	for name, n := range map[string]*buildNode{"the home": home, "the asker": asker} {
		t.Run("purge at "+name, func(t *testing.T) {
			checkRemoval(t, home, nodes, func(url string) {
				if confirmed := n.purge(t, url).Nodes; confirmed != len(nodes) {
					t.Errorf("%d of %d nodes confirmed the purge", confirmed, len(nodes))
				}
			})
		})
	}
	// The node that sends the POST holds no copy unless it is the home, so the home must start the purge.
	for name, n := range map[string]*buildNode{"the home": home, "a node with no copy": third} {
		t.Run("POST at "+name, func(t *testing.T) {
			checkRemoval(t, home, []*buildNode{home, asker}, func(url string) {
				if got := n.send(t, http.MethodPost, url); got.Status != http.StatusNoContent {
					t.Errorf("the POST got status %d", got.Status)
				}
			})
		})
	}
}

// checkSharedDownload has each node read the first half of a file while the origin withholds the second.
func checkSharedDownload(t *testing.T, home *buildNode, readers []*buildNode) {
	file := nodetest.StartDownload(t, 1, largeSize)
	url, content := home.ownURL(t, file.URL, largeSize), string(file.Content())
	var bodies []io.Reader
	for _, n := range readers {
		resp, err := n.proxy.Get(url)
		must(t, err)
		defer resp.Body.Close()
		half := make([]byte, largeSize/2)
		if _, err := io.ReadFull(resp.Body, half); err != nil || string(half) != content[:largeSize/2] {
			t.Fatalf("%s: the first half is wrong: %v", n.name, err)
		}
		bodies = append(bodies, resp.Body)
	}
	file.Finish()
	for _, body := range bodies {
		file.ReadRest(body)
	}
	wantFetches(t, file.Origin, 1)
}

// checkRemoval gives the holders a copy, and wants remove to take every copy away.
// The URL must then be shared again as before.
func checkRemoval(t *testing.T, home *buildNode, holders []*buildNode, remove func(url string)) {
	url := home.ownURL(t, startSizedOrigin(t).URL, packedSize)
	for _, n := range holders {
		n.expect(t, url, "pcache")
		nodetest.Eventually(t, n.name+" has a copy", func() bool { return n.object(t, url).Role != "none" })
	}
	remove(url)
	for _, n := range holders {
		n.awaitNoCopy(t, url)
	}
	holders[1].expect(t, url, "fwd=uri-miss")
	home.awaitCopy(t, url)
}

// checkReplicas has a released home lease a replica to today's node, and then update it.
// That node is also the home for its own build, and says so. Today's homes lease only to today's nodes.
func checkReplicas(t *testing.T, homeBuild, otherBuild pcachedBuild) {
	secret, origin := newSecretFlag(t), startSizedOrigin(t)
	home := homeBuild.start(t, t.TempDir(), secret, "--keep-local=false")
	other := otherBuild.start(t, t.TempDir(), secret, "--keep-local=false", "--join", home.Peer)
	awaitOneCluster(t, home, other)

	// Only the home's own client asks, so the other node can get the body only through a lease.
	url := home.ownURL(t, origin.URL, ownFileSize)
	nodetest.Eventually(t, "the object is popular enough for a replica", func() bool {
		home.expect(t, url, "pcache")
		return other.object(t, url).Role != "none"
	})
	version, received := other.awaitCopy(t, url).Version, other.peerBytesReceived(t)
	other.expect(t, url, "hit; source=local")

	home.expect(t, url, "fwd-status=304", "Cache-Control: no-cache")
	other.awaitNewHead(t, url, version, received)
	wantFetches(t, origin, 2)
}

// checkOperating wants a released node to be named where it can have no part, and what a purge by prefix has left on it to stay there.
func checkOperating(t *testing.T, released, today pcachedBuild) {
	secret, origin := newSecretFlag(t), startSizedOrigin(t)
	old := released.start(t, t.TempDir(), secret)
	n := today.start(t, t.TempDir(), secret, "--join", old.Peer)
	awaitOneCluster(t, old, n)
	url := old.ownURL(t, origin.URL, packedSize)
	old.expect(t, url, "fwd=uri-miss")
	n.expect(t, url, "hit")
	for _, command := range [][]string{{"ls"}, {"members"}, {"purge", "--prefix", origin.URL + "/"}} {
		n.prints(t, regexp.QuoteMeta(old.Peer)+".*earlier release", command...)
	}
	n.expect(t, url, "fwd=")
	wantFetches(t, origin, 2)
}

// checkMissedPurge purges a URL while a node of the other build, which holds it, is stopped.
func checkMissedPurge(t *testing.T, homeBuild, otherBuild pcachedBuild) {
	secret, origin, dir := newSecretFlag(t), startSizedOrigin(t), t.TempDir()
	home := homeBuild.start(t, t.TempDir(), secret)
	absent := otherBuild.start(t, dir, secret, "--join", home.Peer)
	awaitOneCluster(t, home, absent)
	purged, kept := home.ownURL(t, origin.URL+"/purged", largeSize), home.ownURL(t, origin.URL+"/kept", largeSize)
	for _, url := range []string{purged, kept} {
		absent.expect(t, url, "fwd=uri-miss")
		home.awaitCopy(t, url)
	}
	absent.stop(t)
	home.purge(t, purged)

	back := otherBuild.start(t, dir, secret, "--join", home.Peer)
	back.awaitNoCopy(t, purged)
	back.expect(t, kept, "hit; source=local") // so it was not the restart that lost the purged copy
}

// checkPreset wants what the oci preset adds to a response to travel with it
// between the builds, even to a node that lacks the rule.
func checkPreset(t *testing.T, homeBuild, otherBuild pcachedBuild) {
	const credentials = "Authorization: Bearer good"
	contentAt := func(url string) string {
		if strings.Contains(url, "/private/") {
			return "private layer"
		}
		return "layer"
	}
	var bodiesSent atomic.Int64
	origin := nodetest.StartOrigin(t, func(w http.ResponseWriter, r *http.Request) {
		if strings.Contains(r.URL.Path, "/private/") && r.Header.Get("Authorization") != "Bearer good" {
			w.WriteHeader(http.StatusUnauthorized)
			return
		}
		if r.Method == http.MethodGet && r.Header.Get("If-None-Match") == "" {
			bodiesSent.Add(1)
		}
		nodetest.AddFields(w.Header(), "Cache-Control: max-age=60", `ETag: "1"`, "Content-Type: application/octet-stream")
		http.ServeContent(w, r, "", time.Time{}, strings.NewReader(contentAt(r.URL.Path)))
	})
	secret, rule := newSecretFlag(t), "--config="+fileWithMode(t, "[[rule]]\nhosts = ['127.0.0.1']\npreset = 'oci'\n", 0o600)
	home := homeBuild.start(t, t.TempDir(), secret, "--policy=off", rule)
	asker := otherBuild.start(t, t.TempDir(), secret, "--policy=off", rule, "--join", home.Peer)
	noRule := otherBuild.start(t, t.TempDir(), secret, "--policy=off", "--join", home.Peer)
	awaitOneCluster(t, home, asker, noRule)

	expect := func(n *buildNode, url, cacheStatus string, fields ...string) {
		t.Helper()
		got := n.send(t, http.MethodGet, url, fields...)
		if got.Body != contentAt(url) || !regexp.MustCompile(cacheStatus).MatchString(got.CacheStatus()) {
			t.Errorf("%s: %s: got %q with %q, want %q", n.name, url, got.Body, got.CacheStatus(), cacheStatus)
		}
	}
	share := func(suffix string, fields ...string) string {
		t.Helper()
		url := home.firstOwnURL(t, func(i int) string { return fmt.Sprintf("%s/v2/image%d/%s", origin.URL, i, suffix) })
		expect(asker, url, "fwd=", fields...)
		home.awaitCopy(t, url)
		return url
	}
	blob := func(content string) string { return fmt.Sprintf("blobs/sha256:%x", sha256.Sum256([]byte(content))) }

	// A node with the rule uses only a verified copy. The lifetime is the preset's year, not the origin's minute.
	public := share("public/" + blob("layer"))
	expect(home, public, `hit.*ttl=3153\d{4}`)
	expect(noRule, public, `hit.*ttl=3153\d{4}`)

	private := share("private/"+blob("private layer"), credentials)
	expect(home, private, "detail=approved", credentials)
	for _, n := range []*buildNode{home, noRule} {
		if got := n.send(t, http.MethodGet, private); got.Status != http.StatusUnauthorized {
			t.Errorf("%s: a client without credentials got status %d", n.name, got.Status)
		}
	}

	// A tag is revalidated every time, although the origin calls it fresh.
	tag := share("manifests/latest", "Accept: a/a")
	expect(home, tag, "fwd-status=304", "Accept: a/a")
	expect(noRule, tag, "fwd-status=304", "Accept: a/a")
	if sent := bodiesSent.Load(); sent != 3 {
		t.Errorf("the origin sent %d bodies for three objects", sent)
	}

	// A tag has a variant for each Accept, although the origin sends no Vary.
	expect(noRule, share("manifests/stable", "Accept: a/a"), "fwd-status=200", "Accept: b/b")
}

// checkReleasedFolder has the released build fill a folder, and today's serve from it.
func checkReleasedFolder(t *testing.T, released, today pcachedBuild) {
	var fetches atomic.Int64
	counted := http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		fetches.Add(1)
		serveSized(w, r)
	})
	public, secure, private := httptest.NewServer(counted), httptest.NewTLSServer(counted), httptest.NewUnstartedServer(counted)
	must(t, private.Listener.Close())
	var err error
	private.Listener, err = net.Listen("tcp", "127.0.0.2:0") // outside the nodes' --allow-origins
	must(t, err)
	private.Start()
	for _, server := range []*httptest.Server{public, secure, private} {
		t.Cleanup(server.Close)
	}
	originCA := pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: secure.Certificate().Raw})
	secret, dir, peerDir := newSecretFlag(t), t.TempDir(), t.TempDir()
	flags := []string{secret, "--intercept=127.0.0.1", "--origin-ca", fileWithMode(t, string(originCA), 0o600)}
	hasFile := func(pattern string) bool {
		found, err := filepath.Glob(filepath.Join(dir, "objects", "v1", pattern))
		must(t, err)
		return len(found) > 0
	}

	// A peer keeps a copy of the URL that will be purged, and is away until the upgrade is over.
	purged, kept := sizedURL(public.URL+"/purged", largeSize), sizedURL(public.URL+"/kept", largeSize)
	peer := released.start(t, peerDir, secret)
	peer.expect(t, purged, "fwd=uri-miss")
	peer.expect(t, kept, "fwd=uri-miss")
	peer.stop(t)

	before := released.start(t, dir, flags...)
	ca := released.run(t, "ca", "--dir", dir)
	before.trust(ca)
	urls := []string{
		sizedURL(public.URL, ownFileSize), sizedURL(public.URL, largeSize), sizedURL(secure.URL, ownFileSize), sizedURL(private.URL, ownFileSize),
	}
	for _, url := range append([]string{purged}, urls...) {
		before.expect(t, url, "fwd=uri-miss")
	}
	nodetest.Eventually(t, "small objects have been packed", func() bool {
		for range 16 {
			urls = append(urls, sizedURL(fmt.Sprint(public.URL, "/", len(urls)), packedSize))
			before.expect(t, urls[len(urls)-1], "fwd=uri-miss")
		}
		return hasFile("packs/*")
	})
	varied, languages := sizedURL(public.URL+"/vary", packedSize), []string{"Accept-Language: de", "Accept-Language: fr"}
	for _, language := range languages {
		before.expect(t, varied, "fwd=", language)
	}
	version, purgedKey := before.object(t, urls[0]).Version, before.locate(t, purged).Key
	before.purge(t, purged)
	nodetest.Eventually(t, "the purge is in versions.json", func() bool {
		text, _ := os.ReadFile(filepath.Join(dir, "versions.json")) // it may not exist yet
		return strings.Contains(string(text), purgedKey)
	})
	before.stop(t)
	if !hasFile("?/*-h") || !hasFile("?/*-p") {
		t.Fatal("the folder lacks a home's own file, or a private origin's")
	}

	fetches.Store(0)
	after := today.start(t, dir, flags...)
	after.trust(ca)
	if after.id != before.id || after.adminText(t, "/ca.pem") != ca {
		t.Errorf("the id or the CA has changed: the id was %s, and is %s", before.id, after.id)
	}
	for _, url := range urls {
		after.expect(t, url, "hit; source=local")
	}
	for _, language := range languages {
		after.expect(t, varied, "hit; source=local", language)
	}
	if got := after.object(t, urls[0]).Version; got != version {
		t.Errorf("version %d has become %d", version, got)
	}
	after.awaitNoCopy(t, purged)

	// The peer can learn of the purge only from the versions.json that today's build has read.
	peer = released.start(t, peerDir, secret, "--join", after.Peer)
	peer.awaitNoCopy(t, purged)
	peer.expect(t, kept, "hit; source=local")
	if n := fetches.Load(); n != 0 {
		t.Errorf("the origins got %d requests after the upgrade", n)
	}
}

// checkRollingUpgrade upgrades a cluster one node at a time, though the builds choose other homes.
func checkRollingUpgrade(t *testing.T, released, today pcachedBuild) {
	const size, perRound = 5, 20
	origin, flags := startSizedOrigin(t), []string{newSecretFlag(t), "--keep-local=false", "--policy=off"}
	var nodes []*buildNode
	var dirs, urls []string
	for i := range size {
		dirs = append(dirs, t.TempDir())
		nodes = append(nodes, released.start(t, dirs[i], flags...))
		flags = append(flags, "--join", nodes[i].Peer)
	}
	awaitOneCluster(t, nodes...)
	// Each URL is fetched through one node, and must then be a hit on all.
	fetchNew := func() {
		for i := range perRound {
			urls = append(urls, sizedURL(fmt.Sprint(origin.URL, "/", len(urls)), packedSize))
			nodes[i%size].expect(t, urls[len(urls)-1], "fwd=uri-miss")
		}
	}
	fetchNew()
	for i := range size {
		nodes[i].stop(t)
		nodes[i] = today.start(t, dirs[i], slices.Concat(flags, []string{"--peer-listen", nodes[i].Peer, fmt.Sprint("--weight=", 1+i)})...)
		awaitOneCluster(t, nodes...)
		for j, url := range urls {
			nodes[(i+j)%size].expect(t, url, "hit")
		}

		// A change through either build reaches the homes of both.
		for _, through := range []*buildNode{nodes[0], nodes[size-1]} {
			changed := urls[len(urls)-1]
			urls = urls[:len(urls)-1]
			nodes[0].expect(t, changed, "hit")
			nodes[size-1].expect(t, changed, "hit")
			through.send(t, http.MethodPost, changed)
			for _, n := range nodes {
				n.awaitNoCopy(t, changed)
			}
		}
		fetchNew()
		for _, url := range urls[len(urls)-perRound:] {
			for _, n := range []*buildNode{nodes[0], nodes[size-1]} {
				nodetest.Eventually(t, "both builds' homes have the URL", func() bool {
					return n.send(t, http.MethodGet, url, "Cache-Control: only-if-cached").Status == http.StatusOK
				})
			}
		}
	}
}

// checkCommandLine wants today's --help to list every released subcommand and flag.
func checkCommandLine(t *testing.T, released, today pcachedBuild) {
	commandsOf := func(b pcachedBuild) []string {
		_, section, _ := strings.Cut(b.run(t, "--help"), "Commands:\n")
		return submatches(`(?m)^  ([a-z]+) `, section)
	}
	commands := commandsOf(released)
	wantAllKept(t, "subcommands", commands, commandsOf(today))
	const flag = `(?m)^ +(?:-\w, )?(--[\w\[\]-]+)`
	wantAllKept(t, "flags", submatches(flag, released.run(t, "--help")), submatches(flag, today.run(t, "--help")))
	for _, command := range commands {
		wantAllKept(t, "flags of "+command, submatches(flag, released.run(t, command, "--help")), submatches(flag, today.run(t, command, "--help")))
	}
}

// checkMetricsAndAPI wants today's build to keep every released metric and JSON key.
func checkMetricsAndAPI(t *testing.T, released, today pcachedBuild) {
	secret := newSecretFlag(t)
	before := released.start(t, t.TempDir(), secret)
	after := today.start(t, t.TempDir(), secret, "--join", before.Peer)
	url := sizedURL(startSizedOrigin(t).URL, packedSize)
	for _, n := range awaitOneCluster(t, before, after) {
		n.expect(t, url, "pcache")
	}

	was, is := before.adminText(t, "/metrics"), after.adminText(t, "/metrics")
	const nameAndType, labelledSeries = `(?m)^# TYPE (.*)`, `(?m)^(pcache_\w+\{(?:result|direction|kind|role)=.*\})`
	wantAllKept(t, "metrics", submatches(nameAndType, was), submatches(nameAndType, is))
	wantAllKept(t, "series", submatches(labelledSeries, was), submatches(labelledSeries, is))

	for _, request := range []string{"GET status", "GET locate", "GET object", "DELETE object"} {
		method, route, _ := strings.Cut(request, " ")
		keysAt := func(n *buildNode) []string {
			return jsonKeys("", nodetest.AskAbout[any](t, n.Admin, method, route, url))
		}
		wantAllKept(t, "keys of "+request, keysAt(before), keysAt(after))
	}
}

// jsonKeys lists the path and the type of every value in decoded JSON.
func jsonKeys(at string, value any) (keys []string) {
	switch value := value.(type) {
	case map[string]any:
		for key, inner := range value {
			keys = append(keys, jsonKeys(at+"."+key, inner)...)
		}
	case []any:
		for _, inner := range value {
			keys = append(keys, jsonKeys(at+"[]", inner)...)
		}
	}
	return append(keys, fmt.Sprintf("%s (%T)", at, value))
}

func submatches(pattern, text string) (found []string) {
	for _, match := range regexp.MustCompile(pattern).FindAllStringSubmatch(text, -1) {
		found = append(found, match[1])
	}
	return found
}

func wantAllKept(t *testing.T, what string, released, today []string) {
	t.Helper()
	if len(released) < 2 {
		t.Errorf("%s: found only %v in the released build", what, released)
	}
	for _, name := range released {
		if !slices.Contains(today, name) {
			t.Errorf("%s: today's build lacks %s", what, name)
		}
	}
}

// pcachedBuild is one of the two programs under test.
type pcachedBuild struct{ name, path string }

// buildReleased builds pcached as it was at releasedCommit.
func buildReleased(t *testing.T) pcachedBuild {
	source := t.TempDir()
	archive, built := filepath.Join(source, "source.tar"), filepath.Join(source, "pcached")
	if out, err := exec.Command("git", "-C", "..", "archive", "--output", archive, releasedCommit).CombinedOutput(); err != nil {
		t.Fatalf("this test needs commit %s, which a shallow clone lacks (try `git fetch --unshallow`): %v\n%s", releasedCommit, err, out)
	}
	output(t, exec.Command("tar", "-xf", archive, "-C", source))
	output(t, exec.Command("go", "build", "-C", source, "-race=false", "-buildvcs=false", "-o", built, "./cmd/pcached"))
	return pcachedBuild{"released", built}
}

func (b pcachedBuild) run(t *testing.T, args ...string) string {
	t.Helper()
	return output(t, exec.Command(b.path, args...))
}

// buildNode is a running node of either build.
type buildNode struct {
	*daemon
	name, id string
	proxy    *http.Client
	// cluster is the nodes that it was last seen to form one with.
	cluster []*buildNode
}

func (b pcachedBuild) start(t *testing.T, dir string, flags ...string) *buildNode {
	t.Helper()
	// The launcher is given today's command line, and puts this build in place of its program.
	launcher := []string{"/bin/sh", "-c", `shift; exec "$0" "$@"`, b.path}
	d := startDaemonUnder(t, launcher, nil, append([]string{"--dir", dir, "--interval=1s", "--allow-origins=127.0.0.1/32"}, flags...)...)
	n := &buildNode{daemon: d, name: b.name, proxy: d.client()}
	if n.id = n.status(t).ID; n.id == "" {
		t.Fatalf("%s has no id", n.name)
	}
	return n
}

// stop ends the node as an upgrade does.
func (n *buildNode) stop(t *testing.T) {
	t.Helper()
	n.proxy.CloseIdleConnections()
	must(t, n.Process.Signal(syscall.SIGTERM))
	must(t, n.Wait())
}

func awaitOneCluster(t *testing.T, nodes ...*buildNode) []*buildNode {
	t.Helper()
	for _, n := range nodes {
		n.cluster = nodes
		nodetest.Eventually(t, n.name+" has counted the whole cluster", func() bool {
			status := n.status(t)
			return status.Ready && status.Peers == len(nodes)-1 && status.ClusterSize == len(nodes)
		})
	}
	return nodes
}

// trust makes the node's client accept this CA, and no other.
func (n *buildNode) trust(caPEM string) {
	roots := x509.NewCertPool()
	roots.AppendCertsFromPEM([]byte(caPEM))
	n.proxy.Transport.(*http.Transport).TLSClientConfig = &tls.Config{RootCAs: roots}
}

// send makes a request through the node's proxy. Each field is "Name: value".
func (n *buildNode) send(t *testing.T, method, url string, fields ...string) nodetest.Answer {
	t.Helper()
	req, err := http.NewRequest(method, url, nil)
	must(t, err)
	nodetest.AddFields(req.Header, fields...)
	resp, err := n.proxy.Do(req)
	must(t, err)
	defer resp.Body.Close()
	body, err := io.ReadAll(resp.Body)
	must(t, err)
	return nodetest.Answer{Status: resp.StatusCode, Header: resp.Header, Body: string(body)}
}

// expect gets a sized URL, and wants the right body and a Cache-Status that contains cacheStatus.
func (n *buildNode) expect(t *testing.T, url, cacheStatus string, fields ...string) nodetest.Answer {
	t.Helper()
	got, sent := n.send(t, http.MethodGet, url, fields...), http.Header{}
	nodetest.AddFields(sent, fields...)
	if got.Status != http.StatusOK || got.Body != sizedBody(url, sent.Get("Accept-Language")) {
		t.Fatalf("%s: %s: got status %d and a wrong body of %d bytes", n.name, url, got.Status, len(got.Body))
	}
	if !strings.Contains(got.CacheStatus(), cacheStatus) {
		t.Fatalf("%s: %s: got %q, want %q", n.name, url, got.CacheStatus(), cacheStatus)
	}
	return got
}

func (n *buildNode) adminText(t *testing.T, route string) string {
	t.Helper()
	text, err := fetch(&http.Client{Transport: &http.Transport{DisableKeepAlives: true}}, "http://"+n.Admin+route)
	must(t, err)
	return text
}

func (n *buildNode) status(t *testing.T) (status admin.Status) {
	must(t, json.Unmarshal([]byte(n.adminText(t, "/api/v1/status")), &status))
	return status
}

func (n *buildNode) object(t *testing.T, url string) admin.Object {
	return nodetest.AskAbout[admin.Object](t, n.Admin, http.MethodGet, "object", url)
}

func (n *buildNode) locate(t *testing.T, url string) admin.Location {
	return nodetest.AskAbout[admin.Location](t, n.Admin, http.MethodGet, "locate", url)
}

func (n *buildNode) purge(t *testing.T, url string) admin.Purged {
	return nodetest.AskAbout[admin.Purged](t, n.Admin, http.MethodDelete, "object", url)
}

func (n *buildNode) peerBytesReceived(t *testing.T) (total float64) {
	t.Helper()
	for _, text := range submatches(`(?m)^pcache_peer_bytes_total\{direction="received".* (.+)`, n.adminText(t, "/metrics")) {
		count, err := strconv.ParseFloat(text, 64)
		must(t, err)
		total += count
	}
	return total
}

func (n *buildNode) awaitCopy(t *testing.T, url string) (held admin.Object) {
	t.Helper()
	nodetest.Eventually(t, n.name+" holds a whole copy as home", func() bool {
		held = n.object(t, url)
		return held.Role == "home" && held.Complete
	})
	return held
}

func (n *buildNode) awaitNoCopy(t *testing.T, url string) {
	t.Helper()
	nodetest.Eventually(t, n.name+" has no copy", func() bool { return n.object(t, url).Role == "none" })
}

// awaitNewHead waits until a 304 at another node has raised the version of this
// node's copy, and checks that the head came without the body.
func (n *buildNode) awaitNewHead(t *testing.T, url string, oldVersion uint64, receivedBefore float64) {
	t.Helper()
	nodetest.Eventually(t, n.name+" has a higher version", func() bool {
		held := n.object(t, url)
		return held.Held != nil && held.Complete && held.Version > oldVersion
	})
	got := n.expect(t, url, "hit; source=local")
	if got.Header.Get("X-Revalidated") != "true" {
		t.Errorf("%s serves the old head", n.name)
	}
	size := float64(len(got.Body))
	if moved := n.peerBytesReceived(t) - receivedBefore; receivedBefore < size || moved > size/2 {
		t.Errorf("%s received %.0f bytes before the 304 and %.0f after it, for a body of %.0f", n.name, receivedBefore, moved, size)
	}
}

// ownURL returns a sized URL under base whose home is this node.
func (n *buildNode) ownURL(t *testing.T, base string, size int) string {
	t.Helper()
	return n.firstOwnURL(t, func(i int) string { return sizedURL(fmt.Sprint(base, "/", i), size) })
}

// firstOwnURL returns a URL whose home is this node for every released node, and for itself.
// If today's nodes take one of their own for the home, that is the last to have joined.
func (n *buildNode) firstOwnURL(t *testing.T, candidate func(i int) string) string {
	t.Helper()
	for i := range 400 { // at least an eighth of the keys will do
		url := candidate(i)
		if !slices.ContainsFunc(n.cluster, func(m *buildNode) bool {
			home := m.locate(t, url).Home.ID
			return home != n.id && (m.name != "today" || m == n || home != n.cluster[len(n.cluster)-1].id)
		}) {
			return url
		}
	}
	t.Fatalf("%s is the home of no URL", n.name)
	return ""
}

// sizedURL returns a URL for which serveSized sends size bytes.
func sizedURL(base string, size int) string { return fmt.Sprint(base, "/", size) }

// sizedBody returns bytes that differ for each URL and language.
func sizedBody(url, language string) string {
	size, _ := strconv.Atoi(path.Base(url)) // any other URL has an empty body
	body := make([]byte, size)
	_, _ = rand.NewChaCha8(sha256.Sum256([]byte(url + language))).Read(body)
	return string(body)
}

// serveSized serves sizedBody, fresh for an hour. Paths under /vary/ vary by language.
func serveSized(w http.ResponseWriter, r *http.Request) {
	if r.Method == http.MethodPost {
		w.WriteHeader(http.StatusNoContent)
		return
	}
	url, language := "http://"+r.Host+r.URL.Path, r.Header.Get("Accept-Language")
	if r.TLS != nil {
		url = "https://" + r.Host + r.URL.Path
	}
	if strings.HasPrefix(r.URL.Path, "/vary/") {
		w.Header().Set("Vary", "Accept-Language")
	}
	nodetest.AddFields(w.Header(), "Cache-Control: max-age=3600", "Content-Type: application/octet-stream", `ETag: "1`+language+`"`)
	w.Header().Set("X-Revalidated", strconv.FormatBool(r.Header.Get("If-None-Match") != ""))
	http.ServeContent(w, r, "", time.Time{}, strings.NewReader(sizedBody(url, language)))
}

func startSizedOrigin(t *testing.T) *nodetest.Origin { return nodetest.StartOrigin(t, serveSized) }

func wantFetches(t *testing.T, origin *nodetest.Origin, want int) {
	t.Helper()
	if got := origin.Count(); got != want {
		t.Errorf("the origin got %d requests, want %d", got, want)
	}
}
