package origin

import (
	"context"
	"errors"
	"io"
	"net"
	"net/http"
	"net/http/httptrace"
	"net/netip"
	"net/textproto"
	"strings"
	"sync/atomic"
	"time"

	"github.com/pcache/pcache/internal/httpcache"
	"github.com/pcache/pcache/internal/rawhead"
)

// maxInterim is how many 1xx responses are passed on for one request.
const maxInterim = 1024

var errUnasked = errors.New("a response came before its request had left")

// exchange follows one request through net/http.
type exchange struct {
	out     *http.Request
	address string
	pool    *pool
	way     way
	sent    time.Time
	interim func(int, http.Header)
	respell *respelling
	upload  *upload
	gate    *gate

	// vetted stands for the source, if a parent dials it.
	vetted, source netip.Addr
	// conn and head are nil over HTTP/2.
	conn     *conn
	head     *rawhead.Head
	reused   bool
	answered atomic.Bool
	interims int
}

func (c *Client) newExchange(ctx context.Context, req *Request) (x *exchange, err error) {
	x = &exchange{interim: req.Interim}
	if x.pool, err = c.poolFor(req); err != nil {
		return nil, err
	}
	x.out, x.respell = outgoing(req)
	host, port, secure := x.out.URL.Hostname(), portOf(x.out.URL), x.out.URL.Scheme == "https"
	x.address = net.JoinHostPort(host, port)
	// A request that takes trailers may be gRPC, for which the same origin does speak HTTP/2.
	prefersHTTP1 := secure && req.Header["Te"] == nil && c.needHTTP1.has(x.address)
	x.way = way{local: req.Local, viaParent: c.viaParent(host), http1: req.Header["Upgrade"] != nil || x.pool.single != nil || prefersHTTP1}
	if x.way.viaParent {
		if x.vetted, err = c.vet(ctx, host, port, req.Local); err != nil {
			return nil, err
		}
		if !secure {
			_, authority, target := httpcache.SplitURL(req.URL)
			x.out.URL.Opaque, x.respell = "//"+authority+target, nil
			c.parent.authorize(x.out.Header)
		}
	}
	if body := req.Body; body != nil {
		if strings.EqualFold(req.Header.Get("Expect"), "100-continue") {
			x.gate = &gate{src: body, ctx: ctx, open: make(chan struct{})}
			body = x.gate
		}
		x.upload = newUpload(body, req, secure && !x.way.http1)
		x.out.Trailer = x.upload.trailer
	}
	return x, nil
}

// send returns the response's head. It tries again wherever that can do no harm.
func (x *exchange) send(ctx context.Context) (raw *http.Response, err error) {
	// Every idle connection may have gone stale, and then a few new ones be turned away.
	const maxAttempts = maxIdleConnsPerHost + 4
	x.sent = time.Now()
	for refusals, attempts := 0, 0; refusals < 4 && attempts < maxAttempts; attempts++ {
		if raw, err = x.attempt(ctx); err == nil || ctx.Err() != nil {
			break
		}
		if x.reused && x.conn != nil && !x.conn.written.Load() {
			continue
		}
		if refusals++; x.needsHTTP1(err) {
			x.pool.client.needHTTP1.add(x.address)
			x.way.http1 = true
		} else if !x.turnedAway(err) {
			break
		}
	}
	if x.upload != nil {
		x.upload.replayable.Store(false)
	}
	return raw, err
}

func (x *exchange) attempt(ctx context.Context) (_ *http.Response, err error) {
	out := x.out.WithContext(httptrace.WithClientTrace(ctx, x.trace()))
	// net/http gets no GetBody for an upload, as it would also repeat one that may have been acted on.
	if x.conn, x.reused = nil, false; x.upload != nil {
		out.Body, err = x.upload.rewind()
	} else if out.GetBody != nil {
		out.Body, err = out.GetBody()
	}
	if err != nil {
		return nil, err
	}
	raw, err := x.pool.transport(x.way).RoundTrip(out)
	if err == nil && x.conn != nil && !x.head.Whole() {
		_ = x.conn.Close()
		_ = raw.Body.Close()
		return nil, errUnasked
	}
	return raw, err
}

// net/http exports none of HTTP/2's errors, so the next two go by their text.

// needsHTTP1 reports whether the origin asks for HTTP/1.1, or breaks a rule that only HTTP/2 enforces, as with an odd field name.
func (x *exchange) needsHTTP1(err error) bool {
	says := func(text string) bool { return strings.Contains(err.Error(), text) }
	switch {
	case x.way.http1 || x.conn != nil:
		return false
	case x.repeatable():
		return says("HTTP_1_1_REQUIRED") || says("PROTOCOL_ERROR")
	}
	return says("HTTP_1_1_REQUIRED") && !says("server sent GOAWAY and closed") // which counts this request as taken
}

// turnedAway reports whether the origin has not acted on the request, or may get it twice.
func (x *exchange) turnedAway(err error) bool {
	if x.conn != nil {
		return errors.Is(err, errUnasked) && x.repeatable()
	}
	return x.upload != nil && (strings.Contains(err.Error(), "REFUSED_STREAM") || strings.Contains(err.Error(), "graceful shutdown GOAWAY"))
}

// repeatable reports whether it does no harm if the origin gets the request twice.
func (x *exchange) repeatable() bool { return httpcache.IsSafe(x.out.Method) && x.upload == nil }

func (x *exchange) trace() *httptrace.ClientTrace {
	return &httptrace.ClientTrace{
		GotConn: func(info httptrace.GotConnInfo) { x.connected(info.Conn, info.Reused) },
		GotFirstResponseByte: func() {
			// net/http drops a connection that answers in mid-upload, and a login's challenge would be lost with it.
			if x.answered.Store(true); x.pool.single != nil && x.upload != nil && x.gate == nil && NamesLogin(x.out.Header["Authorization"]) {
				x.upload.awaitEnd()
			}
		},
		Got1xxResponse: func(status int, header textproto.MIMEHeader) error {
			if x.interims++; x.interim != nil && x.interims <= maxInterim {
				httpcache.RemoveHopByHop(http.Header(header))
				x.interim(status, http.Header(header))
			}
			if status == http.StatusContinue && x.gate != nil {
				x.gate.decide(true)
			}
			return nil
		},
	}
}

// connected prepares the connection that net/http has chosen, before anything is written.
func (x *exchange) connected(chosen net.Conn, reused bool) {
	if addr, ok := chosen.RemoteAddr().(*net.TCPAddr); x.vetted.IsValid() {
		x.source = x.vetted
	} else if ok {
		x.source = addr.AddrPort().Addr().Unmap().WithZone("")
	}
	x.conn, _ = chosen.(*conn)
	if x.head, x.reused = nil, reused; x.upload != nil {
		x.upload.conn.Store(x.conn)
	}
	if x.conn == nil {
		return // HTTP/2 needs none of the rest
	}
	if x.conn.written.Store(false); reused && x.pool.single == nil && x.conn.stale(x.repeatable()) {
		_ = x.conn.Close() // with nothing written, the request goes to another
		return
	}
	x.head = x.conn.responses.Expect()
	x.conn.respell.Store(x.respell)
}

// accept says why a response cannot be passed on, if so.
func (x *exchange) accept(raw *http.Response) error {
	if x.way.viaParent && raw.StatusCode == http.StatusProxyAuthRequired {
		return refusedByParent(raw.StatusCode)
	}
	// HTTP/2 takes the Content-Length of these for a body that is missing.
	if raw.StatusCode == http.StatusNotModified || raw.StatusCode == http.StatusNoContent {
		_ = raw.Body.Close()
		raw.Body = http.NoBody
	}
	return incoming(raw, x.head)
}

// response completes body, and returns the response that has it.
func (x *exchange) response(raw *http.Response, body *Body) *Response {
	resp := &Response{
		Status: raw.StatusCode, Header: raw.Header, Length: raw.ContentLength, Body: body,
		Secure: x.out.URL.Scheme == "https", Dropped: x.head.Dropped(),
		Source: x.source, Sent: x.sent, Received: time.Now(), raw: raw,
	}
	body.src = raw.Body
	if x.conn != nil {
		x.conn.keepAlive.Store(statedKeepAlive(raw.Header))
		x.conn.answeredAt.Store(resp.Received.UnixNano())
		body.arrived = raw.Body == http.NoBody || raw.ContentLength >= 0 && x.head.Following() >= raw.ContentLength
		resp.UntilClose = raw.Body != http.NoBody && raw.ContentLength < 0 && raw.TransferEncoding == nil
	}
	if resp.UntilClose && resp.Secure {
		body.endsWith = x.conn
	}
	if x.gate != nil {
		x.gate.decide(raw.StatusCode < 300)
	}
	if x.pool.single != nil && raw.Close {
		x.pool.single.ended() // now, so that the client's response can say so too
	}

	upgrade := raw.Header["Upgrade"]
	httpcache.RemoveHopByHop(raw.Header)
	if upgraded, ok := raw.Body.(io.ReadWriteCloser); ok && raw.StatusCode == http.StatusSwitchingProtocols {
		resp.Upgraded = upgraded
		resp.Header["Connection"], resp.Header["Upgrade"] = []string{"Upgrade"}, upgrade
	}
	return resp
}
