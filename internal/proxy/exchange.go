package proxy

import (
	"context"
	"io"
	"log/slog"
	"maps"
	"net/http"
	"strconv"
	"sync"
	"time"

	"golang.org/x/net/http/httpguts"

	"github.com/pcache/pcache/internal/cache"
	"github.com/pcache/pcache/internal/httpcache"
	"github.com/pcache/pcache/internal/journal"
	"github.com/pcache/pcache/internal/metrics"
	"github.com/pcache/pcache/internal/origin"
)

var copyBuffers = sync.Pool{New: func() any { return new([64 << 10]byte) }}

// exchange is one request and its response.
type exchange struct {
	proxy  *Proxy
	w      http.ResponseWriter
	r      *http.Request
	conn   *clientConn
	start  time.Time
	upload *upload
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
	case err != nil:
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

// send writes a response as it comes.
func (x *exchange) send(resp *cache.Response, client *presence) {
	header := x.w.Header()
	header["Content-Type"] = nil // else net/http guesses one
	maps.Copy(header, resp.Header)
	if resp.Status == http.StatusNotModified && !x.conn.multiplexed {
		header["content-type"] = header["Content-Type"] // net/http drops it, but only under its canonical name
	}
	x.sign(header, resp.Outcome)
	if resp.Origin != nil && x.r.ProtoAtLeast(1, 1) {
		for name := range resp.Origin.Trailer() {
			header.Add("Trailer", name)
		}
	}
	x.entry.Reason, x.entry.ContentType = resp.Outcome.WhyNotCached(), resp.Header.Get("Content-Type")
	x.writeHead(resp.Outcome.Result, resp.Status)
	if resp.Body == nil {
		return
	}
	defer resp.Body.Close()
	if !resp.Ready {
		defer context.AfterFunc(client.ctx, func() { _ = resp.Body.Close() })()
	}
	if !x.r.ProtoAtLeast(1, 1) && header["Content-Length"] == nil {
		// An orderly close would end this body, so until it is whole any close is a reset, a crash's too.
		_ = x.conn.SetLinger(0)
		defer func() { _ = x.conn.SetLinger(-1) }()
	}
	if err := x.sendBody(resp, client); err != nil {
		x.proxy.Log.Debug("a response broke off", "host", x.r.URL.Host, "error", err)
		x.breakOff()
	}
	if resp.Origin != nil {
		httpcache.RemoveHopByHop(resp.Origin.Trailer())
		for name, values := range resp.Origin.Trailer() {
			header[http.TrailerPrefix+name] = values
			delete(header, name) // a field of the head with the same name
		}
	}
}

// sign adds this hop to a response's fields.
func (x *exchange) sign(header http.Header, outcome cache.Outcome) {
	appendField(header, "Via", x.proxy.via)
	appendField(header, "Cache-Status", string(outcome.AppendCacheStatus(make([]byte, 0, 96))))
}

func (x *exchange) sendBody(resp *cache.Response, client *presence) error {
	buffer, _ := copyBuffers.Get().(*[64 << 10]byte)
	defer copyBuffers.Put(buffer)
	sent := x.proxy.Metrics.ResponseBytes[resp.Outcome.Result]
	// What has been written must not wait for what has not arrived.
	if !resp.Ready {
		if err := x.write(nil, true, client); err != nil {
			return err
		}
	}
	for {
		n, err := resp.Body.Read(buffer[:])
		if n > 0 {
			sent.Add(float64(n))
			x.entry.Bytes += int64(n)
			if err := x.write(buffer[:n], !resp.Ready, client); err != nil {
				return err
			}
		}
		if err == io.EOF {
			return nil
		} else if err != nil {
			return err
		}
	}
}

func (x *exchange) write(data []byte, flush bool, client *presence) error {
	control := http.NewResponseController(x.w)
	if x.conn.multiplexed {
		// A stream can stall while its connection is well.
		_ = control.SetWriteDeadline(time.Now().Add(x.proxy.IdleTimeout))
		defer func() { _ = control.SetWriteDeadline(time.Time{}) }()
	}
	// Up to this size, net/http itself sends a body with its head.
	const small = 2 << 10
	withHead := !flush && !x.conn.multiplexed && len(data) > small && x.entry.Bytes == int64(len(data))
	write := func() (err error) {
		if len(data) > 0 {
			_, err = x.w.Write(data)
		}
		if err == nil && (flush || withHead) {
			err = control.Flush()
		}
		return err
	}
	if withHead {
		return client.during(func() error { return x.conn.gather(write) })
	}
	return client.during(write)
}

// breakOff ends the connection so that the client cannot take the body for whole.
func (x *exchange) breakOff() {
	_ = http.NewResponseController(x.w).Flush()
	if !x.r.ProtoAtLeast(1, 1) {
		x.conn.cut()
	}
	panic(http.ErrAbortHandler)
}

func (x *exchange) fail(why *problem) {
	header, page := why.page()
	maps.Copy(x.w.Header(), header)
	if x.r.Method == http.MethodConnect {
		x.conn.spoil() // what follows is not a request
	}
	x.proxy.Log.Debug("a request failed", "host", x.r.URL.Host, "error", why.kind)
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
	if x.conn.spoiled.Load() || status >= 300 && x.upload.unfinished() && !x.conn.multiplexed {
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
