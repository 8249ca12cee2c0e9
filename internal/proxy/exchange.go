package proxy

import (
	"errors"
	"io"
	"log/slog"
	"maps"
	"net/http"
	"strconv"
	"sync"
	"time"

	"golang.org/x/net/http/httpguts"

	"github.com/pcache/pcache/internal/httpcache"
	"github.com/pcache/pcache/internal/journal"
	"github.com/pcache/pcache/internal/metrics"
	"github.com/pcache/pcache/internal/origin"
)

// exchange is one request and its response.
type exchange struct {
	proxy  *Proxy
	w      http.ResponseWriter
	r      *http.Request
	conn   *clientConn
	start  time.Time
	upload *upload
	// mirrored says that the request is for the registry mirror.
	mirrored bool
	// entry is what the journal will hear, once the exchange is over.
	entry journal.Entry

	mu       sync.Mutex // keeps 1xx responses from overlapping the final one
	answered bool
	// continued says that a 100 has been sent.
	continued bool
}

// forward answers a request that is not a CONNECT.
func (x *exchange) forward() {
	if x.lastHop() {
		return
	}
	client := watchPresence(x.r.Context())
	defer client.stop()
	req := x.outgoing()
	defer x.upload.finish()
	resp, err := x.proxy.Cache.Do(client.ctx, req)
	x.mu.Lock()
	x.answered = true
	x.mu.Unlock()
	switch {
	case err != nil && x.upload.problem() != nil:
		x.fail(x.upload.problem())
	case errors.Is(err, origin.ErrLoggedOut):
		panic(http.ErrAbortHandler) // as the origin did; the client logs in again on a new connection
	case err != nil:
		if x.conn.tunnel != "" && x.proxy.Origins.NeedsCertificate(x.conn.tunnel) {
			x.conn.retire() // the next connection will be a tunnel
		}
		x.fail(problemOf(err, x.r.URL.Host))
	case resp.Status == http.StatusSwitchingProtocols:
		x.switchProtocols(resp)
	default:
		x.send(resp, client)
	}
}

// outgoing makes of the client's request what RFC 9110 §7.6 has a proxy send on.
func (x *exchange) outgoing() *origin.Request {
	r, header := x.r, x.r.Header
	var upgrade []string
	if r.ProtoAtLeast(1, 1) && httpguts.HeaderValuesContainsToken(header["Connection"], "upgrade") {
		upgrade = header["Upgrade"]
	}
	wantsTrailers := httpguts.HeaderValuesContainsToken(header["Te"], "trailers")
	header = maps.Clone(header) // the server still reads the original
	httpcache.RemoveHopByHop(header)
	if upgrade != nil {
		header["Connection"], header["Upgrade"] = []string{"Upgrade"}, upgrade
	} else if wantsTrailers {
		header["Connection"], header["Te"] = []string{"TE"}, []string{"trailers"}
	}
	appendField(header, "Via", viaVersion(r)+" "+x.proxy.Name)

	req := &origin.Request{Method: r.Method, URL: r.RequestURI, Header: header, Local: x.conn.local()}
	req.Login = x.proxy.Origins.LoginFor(&x.conn.logins, req.URL, header)
	if r.ContentLength != 0 {
		x.upload = newUpload(x)
		req.Body, req.Length, req.Trailer = x.upload, r.ContentLength, x.upload.trailer
	}
	if r.ProtoAtLeast(1, 1) {
		req.Interim = x.sendInterim
	}
	return req
}

func viaVersion(r *http.Request) string {
	if r.ProtoMajor == 2 {
		return "2"
	}
	return r.Proto[len("HTTP/"):]
}

// appendField adds a line without touching a slice that may be shared.
func appendField(header http.Header, name, value string) {
	lines := header[name]
	header[name] = append(lines[:len(lines):len(lines)], value)
}

// lastHop counts down Max-Forwards, and answers if that has run out (RFC 9110 §7.6.2).
func (x *exchange) lastHop() bool {
	if x.r.Method != http.MethodOptions && x.r.Method != http.MethodTrace {
		return false
	}
	left, err := strconv.ParseUint(x.r.Header.Get("Max-Forwards"), 10, 31)
	switch {
	case err != nil:
		return false
	case left > 0:
		x.r.Header.Set("Max-Forwards", strconv.FormatUint(left-1, 10))
		return false
	case x.r.Method == http.MethodTrace:
		x.fail(denied(http.StatusNotImplemented, "The proxy does not reflect requests."))
	default:
		x.w.Header().Set("Cache-Status", "pcache; detail=max-forwards")
		x.writeHead(metrics.Bypass, http.StatusOK)
	}
	return true
}

func (x *exchange) sendInterim(status int, header http.Header) {
	x.mu.Lock()
	defer x.mu.Unlock()
	if x.answered || x.continued && status == http.StatusContinue {
		return
	}
	x.continued = x.continued || status == http.StatusContinue
	maps.Copy(x.w.Header(), header)
	x.w.WriteHeader(status)
	clear(x.w.Header())
}

func (x *exchange) fail(why *problem) {
	header, page := why.page()
	if x.mirrored {
		header, page = why.forRuntime()
	}
	maps.Copy(x.w.Header(), header)
	if x.r.Method == http.MethodConnect {
		x.conn.spoil() // what follows is not a request
	}
	x.proxy.Log.Debug("a request failed", "host", x.r.URL.Host, "error", why.kind)
	x.proxy.logRefusal(x.conn.client, why)
	x.entry.Reason = why.kind
	x.writeHead(metrics.Error, why.status)
	if x.r.Method != http.MethodHead {
		x.proxy.Metrics.ResponseBytes[metrics.Error].Add(float64(len(page)))
	}
	_, _ = io.WriteString(x.w, page) // the client may have left
}

func (x *exchange) writeHead(result metrics.Result, status int) {
	if x.upload == nil && x.r.ContentLength != 0 {
		x.conn.spoil()
	}
	if x.conn.spoiled.Load() || x.conn.retired.Load() || status >= 300 && x.upload.unfinished() && !x.conn.multiplexed {
		x.w.Header().Set("Connection", "close")
	}
	x.record(result, status)
	x.w.WriteHeader(status)
}

// record counts the request. The log names the host alone, since a path can be a secret.
func (x *exchange) record(result metrics.Result, status int) {
	elapsed := time.Since(x.start)
	x.entry.Result, x.entry.Status = result, status
	x.proxy.count(result, elapsed)
	if log := x.proxy.Log; log.Enabled(x.r.Context(), slog.LevelDebug) {
		log.Debug("request", "method", x.r.Method, "host", x.r.URL.Host, "status", status, "result", result.String(), "elapsed", elapsed)
	}
}

func (p *Proxy) count(result metrics.Result, elapsed time.Duration) {
	p.Metrics.Requests[result].Inc()
	p.Metrics.Duration[result].Observe(elapsed.Seconds())
}

// finish tells the journal of an exchange that was answered.
func (x *exchange) finish() {
	if e := &x.entry; e.Status != 0 {
		e.Time, e.Elapsed, e.Client, e.Method, e.URL = time.Now(), time.Since(x.start), x.conn.client, x.r.Method, x.r.RequestURI
		x.proxy.Journal.Record(*e)
	}
}
