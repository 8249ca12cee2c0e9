package test

import (
	"bytes"
	"cmp"
	"crypto/rand"
	"encoding/pem"
	"errors"
	"io"
	"log"
	"net"
	"net/http"
	"net/http/httptest"
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	"github.com/pcache/pcache/internal/dht"
	"github.com/pcache/pcache/internal/nodetest"
)

// diagnosis is what the doctor printed, and whether it exited with 0.
type diagnosis struct {
	t       *testing.T
	text    string
	healthy bool
}

// soundSettings pass every check. Later flags replace them.
func soundSettings(t *testing.T) []string {
	return []string{"doctor", "--listen=127.0.0.1:0", "--admin=127.0.0.1:0", "--peer-listen=127.0.0.1:0", "--disk=1MiB", "--dir=" + filepath.Join(t.TempDir(), "node")}
}

func diagnose(t *testing.T, args ...string) diagnosis {
	t.Helper()
	cmd := program(t, "pcached", append(soundSettings(t), args...)...)
	cmd.Env = append(os.Environ(), "TMPDIR="+cmd.Dir)
	out, err := cmd.CombinedOutput()
	if left, _ := os.ReadDir(cmd.Dir); len(left) > 0 {
		t.Errorf("the doctor left %v", left)
	}
	if leak := regexp.MustCompile(`[0-9a-f]{60}|hunter2`).Find(out); leak != nil {
		t.Errorf("the doctor printed %s:\n%s", leak, out)
	}
	return diagnosis{t, string(out), err == nil}
}

// passes wants success, and a match for each pattern.
func (d diagnosis) passes(patterns ...string) {
	d.t.Helper()
	for _, pattern := range append(patterns, "No check failed") {
		if !d.healthy || !regexp.MustCompile(pattern).MatchString(d.text) {
			d.t.Errorf("want success and %q:\n%s", pattern, d.text)
		}
	}
}

// fails wants a check to fail, followed by its advice.
func (d diagnosis) fails(check, finding, advice string) {
	d.t.Helper()
	pattern := "FAIL +" + check + " .*" + finding + ".*\n +to mend: .*" + advice
	if d.healthy || !regexp.MustCompile(pattern).MatchString(d.text) {
		d.t.Errorf("want failure and %q:\n%s", pattern, d.text)
	}
}

// silentListener holds a port, and never answers.
func silentListener(t *testing.T) net.Listener {
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	must(t, err)
	t.Cleanup(func() { _ = listener.Close() })
	return listener
}

func vacantAddress(t *testing.T) string {
	listener := silentListener(t)
	defer listener.Close()
	return listener.Addr().String()
}

func fileWithMode(t *testing.T, content string, mode os.FileMode) string {
	path := filepath.Join(t.TempDir(), "file")
	must(t, os.WriteFile(path, []byte(content), mode))
	must(t, os.Chmod(path, mode))
	return path
}

func newSecretFlag(t *testing.T) string {
	return "--secret-file=" + fileWithMode(t, dht.NewSecret().Hex(), 0o640)
}

func TestDoctorBeforeTheFirstStart(t *testing.T) {
	parent := t.TempDir()
	diagnose(t, "--dir", filepath.Join(parent, "a", "b")).passes(
		"none is running", "proxy port .* is free", "will be made", "works alone", "a miss and then a hit, through a temporary node", "clock .* plausible")
	if left, _ := os.ReadDir(parent); len(left) > 0 {
		t.Errorf("the doctor left %v", left)
	}
}

func TestDoctorBesideItsRunningNode(t *testing.T) {
	secret, dir := newSecretFlag(t), "--dir="+filepath.Join(t.TempDir(), "node")
	d := startDaemon(t, nil, secret, dir)
	own := []string{secret, dir, "--listen", d.Proxy, "--admin", d.Admin, "--peer-listen", d.Peer, "--join", d.Peer}
	with := func(args ...string) diagnosis { return diagnose(t, append(own[:len(own):len(own)], args...)...) }

	with().passes("proxy port .* held by this node", "admin port .* held by this node", "peer port .* held by this node",
		"folder .* held by this node", "join .* this node itself", "a hit, through the running node")
	with("--listen", vacantAddress(t)).passes("warn +proxy port .*running node serves on.*\n.*restart")
	with(newSecretFlag(t)).fails("peer port", "another secret", "restart")
	with("--admin", vacantAddress(t)).fails("folder", "locked", "its own --dir")
	with("--dir", t.TempDir()).fails("proxy port", "PCache node with another folder", "--config")
}

func TestDoctorOnSettings(t *testing.T) {
	diagnose(t, "--interval=1ms").fails("settings", "--interval", "--config")
	diagnose(t, "--join=127.0.0.1:1").fails("settings", "needs the cluster's secret", "--config")
	diagnose(t, "--access-log", filepath.Join(t.TempDir(), "absent", "log")).fails("access log", "cannot write", "--access-log")
	diagnose(t, "--allow-clients=10.0.0.0/8").passes("warn +proxy port .*loopback.*\n.*--listen")
	if d := diagnose(t, "--url=ftp://user:hunter2@127.0.0.1/"); d.healthy || !strings.Contains(d.text, "--url") {
		t.Errorf("a bad URL gave:\n%s", d.text)
	}
}

func TestDoctorOnPorts(t *testing.T) {
	held, vacant := silentListener(t).Addr().String(), vacantAddress(t)
	d := diagnose(t, "--listen", held, "--admin", held, "--peer-listen", held, newSecretFlag(t), "--timeout=1s")
	d.fails("proxy port", "another program", "--listen")
	d.fails("admin port", "another program", "--admin")
	d.fails("peer port", "another program", "--peer-listen")
	diagnose(t, "--listen", vacant, "--admin", vacant).fails("admin port", "also the port of --listen", "different ports")
	diagnose(t, "--listen=192.0.2.1:3128").fails("proxy port", "cannot listen", "an address of this machine")
}

func TestDoctorOnTheFolder(t *testing.T) {
	diagnose(t, "--dir", filepath.Join(fileWithMode(t, "", 0o600), "node")).fails("folder", "is a file", "--dir")
	diagnose(t, "--disk=500PiB").fails("disk space", "--disk is 500 PiB", "set --disk below")

	dir := t.TempDir()
	must(t, os.Chmod(dir, 0o755))
	diagnose(t, "--dir", dir).passes("warn +folder .*\n.*chmod 700")
	must(t, os.Chmod(dir, 0o777))
	diagnose(t, "--dir", dir).fails("folder", "every user may write", "chmod 700")
}

func TestDoctorOnAFolderOfAnotherUser(t *testing.T) {
	dir := t.TempDir()
	must(t, os.Chmod(dir, 0o500))
	cmd := program(t, "pcached", append(soundSettings(t), "--dir", dir)...)
	if os.Getuid() == 0 { // who may write anywhere
		const nobody = 65534
		must(t, os.Chmod(bin, 0o755))
		cmd.Dir, cmd.SysProcAttr = "/", &syscall.SysProcAttr{Credential: &syscall.Credential{Uid: nobody, Gid: nobody}}

		mixed := filepath.Dir(fileWithMode(t, "", 0o600))
		must(t, os.Chown(mixed, nobody, nobody))
		diagnose(t, "--dir", mixed).fails("folder", "file in it to root", "chown -R")
	}
	out, err := cmd.CombinedOutput()
	diagnosis{t, string(out), err == nil}.fails("folder", "cannot write.*permission denied", "the node's user")
}

func TestDoctorOnTheSecret(t *testing.T) {
	secret := dht.NewSecret().Hex()
	diagnose(t, "--secret-file", fileWithMode(t, secret, 0o644)).fails("secret", "every user may read", "chmod o-rw")
	diagnose(t, "--secret-file", fileWithMode(t, secret[1:], 0o600)).fails("secret", "64 hex digits", "pcached secret")
	diagnose(t, "--secret-file", "absent").fails("secret", "no such file", "readable copy")
	diagnose(t, "--secret-file", secret).fails("secret", "not the name of a file", "PCACHE_SECRET")
}

func TestDoctorOnJoinAddresses(t *testing.T) {
	secret, dir := newSecretFlag(t), t.TempDir()
	member, vacant := startDaemon(t, nil, secret, "--dir", dir), vacantAddress(t)

	diagnose(t, secret, "--join", member.Peer).passes("accepts this secret")
	diagnose(t, secret, "--join", vacant, "--peer-listen", vacant).passes("this node itself")
	diagnose(t, newSecretFlag(t), "--join", member.Peer).fails("join", "refuses this secret", "every member needs the same")

	// An empty label fails before any name server is asked.
	silent := silentListener(t).Addr().String()
	d := diagnose(t, secret, "--timeout=1s", "--join", strings.Join([]string{"no..name:4128", vacant, member.Admin, silent}, ","))
	d.fails("join", "no..name:4128 does not resolve", "DNS")
	d.fails("join", "cannot connect to "+vacant, "firewall")
	d.fails("join", member.Admin+" connects, but", "peer port")
	d.fails("join", silent+" connects, but", "peer port")

	identity, err := os.ReadFile(filepath.Join(dir, "identity.json"))
	must(t, err)
	clone := t.TempDir()
	must(t, os.WriteFile(filepath.Join(clone, "identity.json"), identity, 0o600))
	diagnose(t, secret, "--dir", clone, "--join", member.Peer).passes("warn +join .*this node's identity", "takes a new identity")

	// A member saves every peer that it has had.
	must(t, member.Process.Signal(syscall.SIGTERM))
	must(t, member.Wait())
	if peers, _ := os.ReadFile(filepath.Join(dir, "peers.json")); strings.Contains(string(peers), `"id"`) {
		t.Errorf("the doctor joined the cluster: %s", peers)
	}
}

func TestDoctorOnFetchesAndTheClock(t *testing.T) {
	origin := nodetest.StartOrigin(t, func(w http.ResponseWriter, r *http.Request) {
		switch _, password, _ := r.BasicAuth(); r.URL.Path {
		case "/future":
			w.Header().Set("Date", time.Now().Add(time.Hour).UTC().Format(http.TimeFormat))
		case "/broken":
			w.WriteHeader(http.StatusServiceUnavailable)
		case "/private":
			if password != "hunter2" {
				w.WriteHeader(http.StatusUnauthorized)
			}
		}
	})
	private := strings.Replace(origin.URL, "//", "//user:hunter2@", 1) + "/private?token=hunter2"
	diagnose(t, "--url", private).passes("way out .* answered 200", "clock .* agrees")
	diagnose(t, "--url", origin.URL+"/private").passes("warn +way out .* answered 401")
	diagnose(t, "--url", origin.URL+"/future").fails("clock", "behind", "set the clock")
	diagnose(t, "--url", origin.URL+"/broken").fails("way out", "503", "another URL")
	diagnose(t, "--url", "http://user:hunter2@"+vacantAddress(t)).fails("way out", "connection_refused", "--upstream-proxy")
	diagnose(t, "--timeout=1s", "--url", "http://"+silentListener(t).Addr().String()).fails("way out", "no answer in 1s", "firewall")
	diagnose(t, "--memory=0", "--disk=0").fails("fetch", "not a hit", "--memory")
}

// originCAFile returns a file for --origin-ca.
func originCAFile(t *testing.T, origin *httptest.Server) string {
	return fileWithMode(t, string(pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: origin.Certificate().Raw})), 0o600)
}

func TestDoctorOnHTTPS(t *testing.T) {
	origin := httptest.NewUnstartedServer(nodetest.Fresh())
	origin.Config.ErrorLog = log.New(io.Discard, "", 0)
	origin.StartTLS()
	defer origin.Close()
	diagnose(t, "--url", origin.URL).fails("way out", "certificate", "--origin-ca")
	diagnose(t, "--url", origin.URL, "--origin-ca", originCAFile(t, origin), "--intercept=127.0.0.1").passes("way out .* answered 200")
}

// serveLargeFiles serves 2 MiB under each path, in the way that the path's first folder names.
func serveLargeFiles(w http.ResponseWriter, r *http.Request) {
	header := w.Header()
	header.Set("Etag", `"1"`)
	switch folder, _, _ := strings.Cut(r.URL.Path[1:], "/"); folder {
	case "fresh":
		header.Set("Cache-Control", "max-age=60")
	case "private":
		header.Set("Cache-Control", "private")
	case "bare":
		header.Del("Etag")
	case "guarded":
		if _, password, _ := r.BasicAuth(); password != "hunter2" {
			w.WriteHeader(http.StatusUnauthorized)
			return
		}
	case "moved":
		http.Redirect(w, r, "/signed/file?X-Amz-Signature=hunter2"+rand.Text(), http.StatusFound)
		return
	}
	http.ServeContent(w, r, "file.bin", time.Time{}, bytes.NewReader(make([]byte, 2<<20)))
}

// advised returns the flag that applies the doctor's advice.
func (d diagnosis) advised() string {
	d.t.Helper()
	if rule := regexp.MustCompile(`\[\[rule]]\n( +[a-z-]+ = .*\n)+`).FindString(d.text); rule != "" {
		return "--config=" + fileWithMode(d.t, rule, 0o600)
	}
	flag := regexp.MustCompile(`\n +(--[a-z]+) (\S+)\n`).FindStringSubmatch(d.text)
	if flag == nil {
		d.t.Fatalf("the doctor advised no setting:\n%s", d.text)
	}
	return flag[1] + "=" + flag[2]
}

func TestFollowingTheDoctorGivesAHit(t *testing.T) {
	for _, c := range []struct{ name, user, path, store, finding string }{
		{name: "private", path: "/private/hunter2/a.bin", finding: "(?s)override-private = true.*Never use it"},
		{name: "no-freshness", path: "/bare/a.tar.gz?v=1", finding: "lifetime = "},
		{name: "credentials", user: "user:hunter2@", path: "/guarded/a.bin", finding: "approve = true"},
		{name: "credentials", path: "/signed/a.bin?X-Amz-Signature=SIGNATURE", finding: "ignore-query = true"},
		{name: "signed-link", path: "/fresh/a.bin?Expires=1&Signature=SIGNATURE", finding: "ignore-query = true"},
		{name: "private", path: "/private/a.bin?sig=SIGNATURE", finding: `ignore-query = true\s+override-private = true`},
		{name: "redirect", path: "/moved/a.bin", finding: "follow-redirects = true"},
		{name: "no-room", path: "/fresh/a.bin", store: "1MiB", finding: "--disk 1GiB"},
	} {
		t.Run(c.name, func(t *testing.T) {
			var bodies atomic.Int32
			origin := nodetest.StartOrigin(t, func(w http.ResponseWriter, r *http.Request) {
				if r.Method == http.MethodGet && r.Header.Get("Range") == "" && !strings.HasPrefix(r.URL.Path, "/moved") {
					bodies.Add(1)
				}
				serveLargeFiles(w, r)
			})
			link := func() string {
				return strings.Replace(origin.URL, "//", "//"+c.user, 1) + strings.Replace(c.path, "SIGNATURE", "hunter2"+rand.Text(), 1)
			}
			settings := []string{"--memory=" + cmp.Or(c.store, "64MiB"), "--disk=1MiB"}
			before := diagnose(t, append(settings, "--url", link())...)
			before.passes(`warn +caching +the response, of 2.0 MiB, is not cached \(`+c.name, c.finding)
			settings = append(settings, before.advised())
			diagnose(t, append(settings, "--url", link())...).passes("ok +caching +the response, of 2.0 MiB, is cached")

			client := startDaemon(t, nil, settings...).client()
			bodies.Store(0)
			for range 3 {
				resp, err := client.Get(link())
				must(t, err)
				n, err := io.Copy(io.Discard, resp.Body)
				if must(t, errors.Join(err, resp.Body.Close())); n != 2<<20 {
					t.Fatalf("got %d bytes, with %s", n, resp.Header.Get("Cache-Status"))
				}
			}
			if bodies.Load() != 1 {
				t.Errorf("the origin sent the file %d times, after this advice:\n%s", bodies.Load(), before.text)
			}
		})
	}
}

func TestDoctorOnATunnel(t *testing.T) {
	origin := httptest.NewTLSServer(http.HandlerFunc(serveLargeFiles))
	defer origin.Close()
	settings := []string{"--origin-ca", originCAFile(t, origin)}
	diagnose(t, append(settings, "--url", origin.URL+"/private/a.bin")...).passes(`(?s)--intercept 127.0.0.1\n.*even then.*override-private`)
	settings = append(settings, "--url", origin.URL+"/fresh/a.bin")
	before := diagnose(t, settings...)
	before.passes(`warn +caching .*2.0 MiB, is not cached \(tunnel`)
	diagnose(t, append(settings, before.advised())...).passes("ok +caching .* is cached")
}

func TestDoctorGivesASizeWithoutTheDownload(t *testing.T) {
	var sent atomic.Int64
	origin := nodetest.StartOrigin(t, func(w http.ResponseWriter, r *http.Request) {
		w.Header().Set("Cache-Control", r.URL.Query().Get("control"))
		if length := r.URL.Query().Get("length"); length != "" {
			w.Header().Set("Content-Length", length)
		}
		for chunk := make([]byte, 1<<10); ; sent.Add(1 << 10) {
			if _, err := w.Write(chunk); err != nil {
				return
			}
		}
	})
	dir := "--dir=" + filepath.Join(t.TempDir(), "node")
	d := startDaemon(t, nil, dir, "--disk=1GiB")
	for query, want := range map[string]string{
		"control=max-age=60&length=53687091200": `(?s)of 50 GiB, is not cached \(no-room.*--disk 101GiB`,
		"control=max-age=60&length=524288000":   "of 500 MiB, is cached",
		"control=private":                       `of at least 1.0 MiB, is not cached \(private`,
		"control=private&length=2048":           `ok +caching .*not cached \(private\), but has only 2.0 KiB`,
	} {
		diagnose(t, dir, "--disk=1GiB", "--listen", d.Proxy, "--admin", d.Admin, "--url", origin.URL+"/a?"+query).passes(want)
	}
	// What the origin wrote includes all that the sockets' buffers took.
	if sent.Load() > 200<<20 {
		t.Errorf("the origin sent %d bytes", sent.Load())
	}
}

func TestDoctorBehindAnUpstreamProxy(t *testing.T) {
	parent := nodetest.StartOrigin(t, func(w http.ResponseWriter, _ *http.Request) { w.WriteHeader(http.StatusProxyAuthRequired) })
	upstream := "--upstream-proxy=" + strings.Replace(parent.URL, "//", "//user:hunter2@", 1)
	diagnose(t, upstream).passes("a miss and then a hit")
	if parent.Count() != 0 {
		t.Error("the default test went to the parent")
	}
	diagnose(t, upstream, "--url", "http://"+vacantAddress(t)).fails("way out", "destination_unavailable", "password in --upstream-proxy")
	diagnose(t, "--upstream-proxy=socks5://user:hunter2@127.0.0.1").fails("settings", "--upstream-proxy", "--config")
}
