package doctor

import (
	"bufio"
	"context"
	"crypto/rand"
	"fmt"
	"io"
	"log/slog"
	"net"
	"net/http"
	"net/netip"
	"net/url"
	"os"
	"strings"
	"sync/atomic"
	"time"

	"github.com/pcache/pcache/internal/node"
)

const (
	anyLoopbackPort = "127.0.0.1:0"
	// scratchBytes bounds each tier of a temporary node's store.
	scratchBytes = 16 << 20
	// maxBodyBytes is how much of a response is read, unless its size is in question.
	maxBodyBytes = 64 << 10
)

// route is a proxy to fetch through, and its name in the report.
type route struct {
	address, name string
	timeout       time.Duration
}

// checkFetches also checks the clock, against the Date of a fetched response.
func (e *exam) checkFetches(ctx context.Context) []Finding {
	// A parent proxy on this machine receives even requests for loopback, and may pass them on.
	findings := []Finding{e.through(e.ParentIsLocal, func(r route) Finding { return r.checkCaching(ctx) })}
	var elsewhere *reference
	if e.URL != nil {
		findings = append(findings, e.through(false, func(r route) (out Finding) {
			out, elsewhere = r.checkWayOut(ctx, e.URL)
			e.reached.Store(out.Verdict == OK)
			return out
		}).of("way out"))
	}
	return append(findings, checkClock(time.Now(), elsewhere).of("clock"))
}

// through runs a check through the running node, or else through a temporary one.
// A node that does not listen on loopback might refuse the doctor as a client.
func (e *exam) through(skipParent bool, check func(route) Finding) Finding {
	if e.running != nil && !skipParent {
		if address := toDial(e.running.Proxy); netip.MustParseAddrPort(address).Addr().IsLoopback() {
			return check(route{address, "the running node", e.Timeout})
		}
	}
	cfg := e.Node
	if skipParent {
		cfg.Upstream = nil
	}
	return e.throughTemporary(cfg, check)
}

func (e *exam) throughTemporary(cfg node.Config, check func(route) Finding) Finding {
	address, stop, err := startTemporary(cfg)
	if err != nil {
		return fail("a temporary node did not start: %v", err).mend("mend the setting that this names, and see that %s is writable", os.TempDir())
	}
	defer stop()
	return check(route{address, "a temporary node", e.Timeout})
}

// startTemporary starts a node that shares no port, file or cluster with the real one.
func startTemporary(cfg node.Config) (proxy string, stop func(), _ error) {
	scratch, err := os.MkdirTemp("", "pcached-doctor-")
	if err != nil {
		return "", nil, err
	}
	cfg.Listen, cfg.Admin, cfg.Dir = anyLoopbackPort, anyLoopbackPort, scratch
	cfg.Memory, cfg.Disk = min(cfg.Memory, scratchBytes), min(cfg.Disk, scratchBytes)
	cfg.Secrets, cfg.Join, cfg.AccessLog, cfg.Log = nil, nil, "", slog.New(slog.DiscardHandler)
	n, err := node.Start(cfg)
	if err != nil {
		_ = os.RemoveAll(scratch)
		return "", nil, err
	}
	return n.ProxyAddr().String(), func() {
		over, cancel := context.WithCancel(context.Background())
		cancel() // nothing is left to drain
		_ = n.Shutdown(over)
		_ = os.RemoveAll(scratch)
	}, nil
}

// get returns a response and the start of its body.
func (r route) get(ctx context.Context, target *url.URL, header http.Header) (resp *http.Response, start string, err error) {
	resp, err = r.ask(ctx, target, header, func(resp *http.Response) error {
		body, err := io.ReadAll(io.LimitReader(resp.Body, maxBodyBytes))
		start = string(body)
		return err
	})
	return resp, start, err
}

// ask sends a GET, and hangs up once read has taken what it wants of the response. It sends an
// https URL to the node without CONNECT, so that the node itself connects to the origin and verifies it.
func (r route) ask(ctx context.Context, target *url.URL, header http.Header, read func(*http.Response) error) (*http.Response, error) {
	ctx, cancel := context.WithTimeout(ctx, r.timeout)
	defer cancel()
	conn, err := new(net.Dialer).DialContext(ctx, "tcp", r.address)
	if err != nil {
		return nil, err
	}
	defer conn.Close()
	defer context.AfterFunc(ctx, func() { _ = conn.Close() })()

	req := &http.Request{Method: http.MethodGet, URL: target, Header: header, Close: true}
	if user := target.User; user != nil {
		password, _ := user.Password()
		req.SetBasicAuth(user.Username(), password)
	}
	header.Set("User-Agent", "pcached-doctor")
	reader := bufio.NewReader(conn)
	var resp *http.Response
	if err = req.WriteProxy(conn); err == nil {
		resp, err = http.ReadResponse(reader, req)
	}
	for err == nil && resp.StatusCode < http.StatusOK { // interim responses
		resp, err = http.ReadResponse(reader, req)
	}
	if err == nil {
		err = read(resp)
	}
	if err != nil && ctx.Err() != nil {
		err = fmt.Errorf("no answer in %v", r.timeout)
	}
	return resp, err
}

// checkCaching fetches one object twice from an origin of its own.
func (r route) checkCaching(ctx context.Context) Finding {
	listener, err := net.Listen("tcp", anyLoopbackPort)
	if err != nil {
		return fail("cannot serve the test's origin: %v", cause(err)).mend("bring up the loopback interface")
	}
	// Random, so that no earlier run's object can answer.
	content := rand.Text()
	var fetches atomic.Int32
	origin := &http.Server{ReadHeaderTimeout: r.timeout, Handler: http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) {
		fetches.Add(1)
		w.Header().Set("Cache-Control", "max-age=60")
		_, _ = io.WriteString(w, content)
	})}
	go func() { _ = origin.Serve(listener) }() // until Close
	defer origin.Close()

	const readLog = "run the node with --log-level debug, and read its log"
	target := &url.URL{Scheme: "http", Host: listener.Addr().String(), Path: "/pcached-doctor/" + content}
	var status string
	for range 2 {
		resp, body, err := r.get(ctx, target, http.Header{})
		if err != nil {
			return fail("through %s: %v", r.name, cause(err)).mend(readLog)
		}
		status = resp.Header.Get("Cache-Status")
		if resp.StatusCode != http.StatusOK || body != content {
			return fail("through %s: status %d without the test's object (%s)", r.name, resp.StatusCode, status).mend(readLog)
		}
	}
	if fetches.Load() != 1 || !strings.Contains(status, "; hit") {
		return fail("through %s: the second request was not a hit (%s)", r.name, status).mend("give the store room with --memory or --disk")
	}
	return ok("a miss and then a hit, through %s", r.name)
}
