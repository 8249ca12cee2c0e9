package proxy_test

import (
	"bufio"
	"bytes"
	"context"
	"crypto/tls"
	"fmt"
	"io"
	"net"
	"net/http"
	"os"
	"path/filepath"
	"regexp"
	"runtime"
	"strings"
	"testing"
	"time"

	"github.com/pcache/pcache/internal/node"
	"github.com/pcache/pcache/internal/nodetest"
)

// wasFast tells by the order of the fields, which net/http sorts.
var wasFast = regexp.MustCompile(`^HTTP/1.1 200 OK\r\n(.+\r\n)*Cache-Status: .*\r\n\r\n`)

// say sends bytes, closes its side, and returns all that comes back.
func say(t *testing.T, n *nodetest.Node, text string) []byte {
	t.Helper()
	conn, err := net.DialTCP("tcp", nil, net.TCPAddrFromAddrPort(n.ProxyAddr()))
	must(t, err)
	defer conn.Close()
	must(t, conn.SetDeadline(time.Now().Add(patience)))
	_, _ = io.WriteString(conn, text) // a refusal may come first
	_ = conn.CloseWrite()
	answer, _ := io.ReadAll(conn)
	return answer
}

// sayInTunnel is say, inside an intercepted tunnel. Each part is a TLS record of its own.
func sayInTunnel(t *testing.T, n *nodetest.Node, authority string, parts ...string) []byte {
	t.Helper()
	conn, err := net.Dial("tcp", n.ProxyAddr().String())
	must(t, err)
	defer conn.Close()
	must(t, conn.SetDeadline(time.Now().Add(patience)))
	_, err = fmt.Fprintf(conn, "CONNECT %s HTTP/1.1\r\nHost: %[1]s\r\n\r\n", authority)
	must(t, err)
	_, err = http.ReadResponse(bufio.NewReader(conn), &http.Request{Method: http.MethodConnect})
	must(t, err)
	session := tls.Client(conn, &tls.Config{InsecureSkipVerify: true}) // other tests check the certificate
	for _, part := range parts {
		_, _ = io.WriteString(session, part) // a refusal may come first
	}
	_ = session.CloseWrite()
	answer, _ := io.ReadAll(session)
	return answer
}

var ticking = regexp.MustCompile(`(Age|Date):\[[^]]*\]|ttl=\d+`)

// meaning returns the responses in an answer, less what changes with the clock.
func meaning(answer []byte) (text string) {
	for in := bufio.NewReader(bytes.NewReader(answer)); ; {
		resp, err := http.ReadResponse(in, nil)
		if err != nil {
			return text
		}
		body, err := io.ReadAll(resp.Body)
		text += ticking.ReplaceAllString(fmt.Sprintln(resp.Proto, resp.Status, resp.Close, resp.Header), "$1") + fmt.Sprintf("%q %v\n", body, err)
	}
}

func plainGet(url string) string { return "GET " + url + " HTTP/1.1\r\nHost: a\r\n\r\n" }

// FuzzFastPath sends each request as it is, and behind an empty line, which only net/http passes over.
func FuzzFastPath(f *testing.F) {
	serve := func(w http.ResponseWriter, r *http.Request) {
		w.Header()["Content-Type"] = nil
		nodetest.AddFields(w.Header(), "Cache-Control: max-age=36000", `Etag: "1"`, "Via: 1.1 far", "Cache-Status: far; hit", "X-Twice: a", "X-Twice: b", "X-Empty: ")
		switch r.URL.Path {
		case "/vary":
			w.Header().Set("Vary", "Accept, Host, Via, Connection, Pragma, Cache-Control, X-A")
			_, _ = fmt.Fprintf(w, "%q", [][]string{r.Header["Accept"], r.Header["Pragma"], r.Header["Cache-Control"], r.Header["X-A"]})
		case "/gone":
			w.WriteHeader(http.StatusGone)
		case "/empty":
		default:
			_, _ = io.WriteString(w, "body")
		}
	}
	origin, secure := nodetest.StartOrigin(f, serve), nodetest.StartSecureOrigin(f, false, serve)
	n, authority := nodetest.Start(f, nodetest.WithRules(f, []string{"127.0.0.1"}), secure.Trusted), strings.TrimPrefix(secure.URL, "https://")
	for _, fields := range []string{
		"", "accept: a\r\nX-A:\t1 ", "Accept: a\r\nAccept: b", "X-A: 1\r\n 2", "X-A : 1", "X-A: \x00", "X-A: \xff", "X-A: 1\nAccept: a", ": 1", "Host: b",
		"Connection: close", "Connection: Keep-Alive\r\nProxy-Connection: keep-alive", "Connection: X-A\r\nX-A: 1", "Te: trailers", "Upgrade: x", "Via: 1.1 near",
		"Content-Length: 0", "Content-Length: x", "Transfer-Encoding: x", "Expect: x", "Trailer: X-A", "Proxy-Authorization: x",
		"Pragma: no-cache", "Pragma: no-cache\r\nCache-Control: max-stale", "Cache-Control: no-store", "Cache-Control: only-if-cached", "Cache-Control: min-fresh=99999",
		"Range: bytes=0-", "Range: bytes=1-2", `If-None-Match: "1"`, `If-Match: "2"`, `If-Range: "1"`, "Authorization: x", "X-Api-Key: x", "Cookie: x",
	} {
		for _, path := range []string{"a", "vary"} {
			f.Add(path + " HTTP/1.1\r\nHost: a\r\n" + fields)
		}
	}
	for _, rest := range []string{"gone", "empty", "%zz?%", "a#b", "\xff", "a b", "/a"} {
		f.Add(rest + " HTTP/1.1\r\nHost: a")
	}
	for _, rest := range []string{"a HTTP/1.0\r\nHost: a", "a HTTP/1.1", "a HTTP/1.1\r\nHost: a b", "a HTTP/1.1\r\nHost:", "a  HTTP/1.1\r\nHost: a"} {
		f.Add(rest)
	}
	secondHead := regexp.MustCompile(`(?s)\r?\n\r?\n.*`)
	f.Fuzz(func(t *testing.T, rest string) {
		// One head with a fixed authority, so that only the test's origin is ever asked.
		rest = "/" + secondHead.ReplaceAllString(rest+"\r\n\r\n", "") + "\r\n\r\n"
		for text, say := range map[string]func(string) []byte{
			"GET " + origin.URL + rest:                                       func(text string) []byte { return say(t, n, text) },
			"GET " + strings.Replace(rest, "Host: a", "Host: "+authority, 1): func(text string) []byte { return sayInTunnel(t, n, authority, text) },
		} {
			say("\r\n" + text)
			if got, want := meaning(say(text)), meaning(say("\r\n"+text)); got != want {
				t.Errorf("%q got\n%s\nand from net/http\n%s", text, got, want)
			}
		}
	})
}

func TestHitsAndOtherRequestsTakeTurnsOnOneConnection(t *testing.T) {
	n, origin := nodetest.Start(t), nodetest.StartOrigin(t, nodetest.Fresh())
	n.Get(origin.URL + "/a")
	hit := plainGet(origin.URL + "/a")
	nodetest.Eventually(t, "the fast path answers", func() bool { return wasFast.Match(say(t, n, hit)) })
	hits, sent := n.Metric("pcache_requests_total", "local_hit"), n.Metric("pcache_response_bytes_total", "local_hit")
	// A body that looks like a request must not be answered as one.
	post := fmt.Sprintf("POST %s/b HTTP/1.1\r\nHost: a\r\nContent-Length: %d\r\n\r\n%s", origin.URL, len(hit), hit)
	answer := meaning(say(t, n, hit+hit+post+hit+plainGet(origin.URL+"/c")+strings.Repeat(hit, 100)))
	if got, want := strings.Join(regexp.MustCompile(`"/."`).FindAllString(answer, -1), ""), `"/a""/a""/b""/a""/c"`+strings.Repeat(`"/a"`, 100); got != want {
		t.Errorf("got %s", got)
	}
	hits, sent = n.Metric("pcache_requests_total", "local_hit")-hits, n.Metric("pcache_response_bytes_total", "local_hit")-sent
	if hits != 103 || sent != 206 {
		t.Errorf("%g hits of %g bytes were counted", hits, sent)
	}
}

func TestTheFastPathInATunnel(t *testing.T) {
	origin := nodetest.StartSecureOrigin(t, false, nodetest.Sized())
	n, authority := nodetest.Start(t, interceptingLoopback(t), origin.Trusted), strings.TrimPrefix(origin.URL, "https://")
	get := func(path, host string) string { return "GET " + path + " HTTP/1.1\r\nHost: " + host + "\r\n\r\n" }
	for _, path := range []string{"/small/10", "/in-memory/100000", "/in-a-file/3000000", "/in-pieces/5000000"} {
		nodetest.Eventually(t, "the fast path answers "+path, func() bool {
			answer := sayInTunnel(t, n, authority, get(path, authority))
			if !strings.HasSuffix(string(answer), "\r\n\r\n"+nodetest.SizedBody(path)) {
				t.Fatalf("the body of %s is wrong", path)
			}
			return wasFast.Match(answer[:min(len(answer), 1000)]) || runtime.GOOS != "linux"
		})
	}

	hit, miss := get("/small/10", authority), get("/miss/3", authority)
	answer := sayInTunnel(t, n, authority, hit+hit, hit[:9], hit[9:], miss, strings.Repeat(hit, 100), get("/small/10", "other.test"), hit)
	got := strings.Join(regexp.MustCompile(`"/[^"]*"|421`).FindAllString(meaning(answer), -1), "")
	if small := `"/small/10/"`; !regexp.MustCompile(`^(` + small + `){3}"/mi"(` + small + `){100}(421)+` + small + `$`).MatchString(got) {
		t.Errorf("got %s", got)
	}
}

func TestAStrayPercentSignPassesThroughATunnel(t *testing.T) {
	origin := nodetest.StartSecureOrigin(t, false, nodetest.Fresh())
	n, authority := nodetest.Start(t, interceptingLoopback(t), origin.Trusted), strings.TrimPrefix(origin.URL, "https://")
	// The origin's net/http refuses it in turn, and the field shows that this was its answer.
	if answer := sayInTunnel(t, n, authority, "GET /100% HTTP/1.1\r\nHost: "+authority+"\r\n\r\n"); !bytes.Contains(answer, []byte("fwd-status=400")) {
		t.Errorf("got %s", answer)
	}
}

func TestTimeoutsHoldAfterAFastHit(t *testing.T) {
	origin := nodetest.StartOrigin(t, nodetest.Fresh())
	for then, c := range map[string]struct {
		header, idle time.Duration
		statuses     int
	}{"": {time.Hour, 300 * time.Millisecond, 1}, "GET /": {300 * time.Millisecond, time.Hour, 2}} {
		n := nodetest.Start(t, func(cfg *node.Config) { cfg.HeaderTimeout, cfg.IdleTimeout = c.header, c.idle })
		n.Get(origin.URL + "/a")
		conn := n.Dial()
		_, err := io.WriteString(conn, plainGet(origin.URL+"/a")+then)
		must(t, err)
		if answer, err := io.ReadAll(conn); err != nil || bytes.Count(answer, []byte("HTTP/1.1 ")) != c.statuses {
			t.Errorf("after %q: %q, %v", then, answer, err)
		}
	}
}

// largeHit returns a node that sends a file of 32 MiB on the fast path.
func largeHit(t *testing.T, options ...nodetest.Option) (*nodetest.Node, *nodetest.Download) {
	n, file := nodetest.Start(t, options...), nodetest.StartDownload(t, 1, 32<<20)
	file.Finish()
	nodetest.Eventually(t, "the fast path answers", func() bool {
		answer := say(t, n, plainGet(file.URL+"/"))
		if !bytes.HasSuffix(answer, file.Content()) {
			t.Fatal("the body is wrong")
		}
		return wasFast.Match(answer[:1000]) || runtime.GOOS != "linux"
	})
	return n, file
}

func beginHit(t *testing.T, n *nodetest.Node, url string) io.Reader {
	conn := n.Dial()
	_, err := io.WriteString(conn, plainGet(url+"/"))
	must(t, err)
	resp, err := http.ReadResponse(bufio.NewReader(conn), nil)
	must(t, err)
	return resp.Body
}

func TestAHitUnderWayOutlastsAPurgeAndADrain(t *testing.T) {
	for name, disk := range map[string]int64{"from a file": 1 << 30, "from memory": 0} {
		t.Run(name, func(t *testing.T) {
			n, file := largeHit(t, func(cfg *node.Config) { cfg.Disk = disk })
			body := beginHit(t, n, file.URL)
			n.Purge(file.URL)
			stopped := make(chan error)
			go func() { stopped <- n.Shutdown(context.Background()) }()
			nodetest.Eventually(t, "it drains", func() bool {
				_, err := n.Try(http.MethodOptions, file.URL, "Max-Forwards: 0")
				return err != nil
			})
			if got, err := io.ReadAll(body); err != nil || !bytes.Equal(got, file.Content()) {
				t.Errorf("got %d bytes, %v", len(got), err)
			}
			must(t, <-stopped)
		})
	}
}

func TestDamageToAVerifiedFileCompletesNoResponse(t *testing.T) {
	damage := func(t *testing.T, n *nodetest.Node, offset int64) {
		paths, _ := filepath.Glob(filepath.Join(n.Config.Dir, "objects", "v1", "*", "*"))
		info, err := os.Stat(paths[0])
		must(t, err)
		file, err := os.OpenFile(paths[0], os.O_WRONLY, 0)
		must(t, err)
		_, err = file.WriteAt([]byte("damage"), offset)
		must(t, err)
		must(t, file.Close())
		must(t, os.Chtimes(paths[0], info.ModTime(), info.ModTime()))
	}
	t.Run("before a hit", func(t *testing.T) {
		n, file := largeHit(t)
		damage(t, n, 31<<20)
		if got, err := io.ReadAll(beginHit(t, n, file.URL)); err != nil || !bytes.Equal(got, file.Content()) {
			t.Errorf("got %d bytes, %v", len(got), err)
		}
	})
	for name, offset := range map[string]int64{"ahead of one": 31 << 20, "in what one has queued": 20 << 10} {
		t.Run(name, func(t *testing.T) {
			n, file := largeHit(t)
			body := beginHit(t, n, file.URL)
			damage(t, n, offset)
			if got, err := io.ReadAll(body); err == nil && !bytes.Equal(got, file.Content()) {
				t.Error("a damaged body was completed")
			}
			if got := n.Get(file.URL); got.Body != string(file.Content()) {
				t.Errorf("the next request got %d bytes", len(got.Body))
			}
		})
	}
}
