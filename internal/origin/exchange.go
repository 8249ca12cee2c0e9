package origin

import (
	"context"
	"io"
	"net"
	"net/http"
	"net/http/httptrace"
	"net/netip"
	"net/textproto"
	"strings"
	"sync/atomic"

	"github.com/pcache/pcache/internal/httpcache"
	"github.com/pcache/pcache/internal/rawhead"
)

// exchange follows one request through net/http.
type exchange struct {
	interim func(int, http.Header)
	gate    *gate
	respell *respelling
	upload  io.Closer
	unwatch func() bool
	// vetted stands for the source, if a parent dials it.
	vetted, source netip.Addr
	head           *rawhead.Head
	answered       atomic.Bool
	interims       int
}

// maxInterim is how many 1xx responses are passed on for one request.
const maxInterim = 1024

func (e *exchange) trace() *httptrace.ClientTrace {
	return &httptrace.ClientTrace{
		GotConn: func(info httptrace.GotConnInfo) {
			e.connected(info.Conn)
			pooled, ok := info.Conn.(*conn)
			if !ok {
				return // HTTP/2 needs none of this
			}
			e.head = pooled.tap.Record()
			pooled.respell.Store(e.respell)
			if e.upload != nil {
				// net/http reports a lost connection only once the upload's Read has returned.
				e.unwatch = context.AfterFunc(pooled.open, func() { _ = e.upload.Close() })
			}
		},
		GotFirstResponseByte: func() { e.answered.Store(true) },
		Got1xxResponse: func(status int, header textproto.MIMEHeader) error {
			e.passInterim(status, http.Header(header))
			if status == http.StatusContinue && e.gate != nil {
				e.gate.decide(true)
			}
			return nil
		},
	}
}

func (e *exchange) connected(conn net.Conn) {
	if addr, ok := conn.RemoteAddr().(*net.TCPAddr); e.vetted.IsValid() {
		e.source = e.vetted
	} else if ok {
		e.source = addr.AddrPort().Addr().Unmap().WithZone("")
	}
}

func (e *exchange) passInterim(status int, header http.Header) {
	if e.interims++; e.interim != nil && e.interims <= maxInterim {
		httpcache.RemoveHopByHop(header)
		e.interim(status, header)
	}
}

// roundTrip sends a request through the Transport.
func (c *Client) roundTrip(waiting context.Context, out *http.Request, w way, watch *exchange) (*http.Response, *Body, error) {
	ctx, cancel := context.WithCancelCause(c.lifetime)
	defer context.AfterFunc(waiting, func() { cancel(context.Cause(waiting)) })()
	if watch.upload != nil && strings.EqualFold(out.Header.Get("Expect"), "100-continue") {
		watch.gate = newGate(ctx, out.Body)
		out.Body, watch.upload = watch.gate, watch.gate
	}
	raw, err := c.transport(w).RoundTrip(out.WithContext(httptrace.WithClientTrace(ctx, watch.trace())))
	if watch.unwatch != nil {
		watch.unwatch()
	}
	if err != nil {
		cancel(err)
		return nil, nil, err
	}
	// HTTP/2 takes the Content-Length of these for a body that is missing.
	if raw.StatusCode == http.StatusNotModified || raw.StatusCode == http.StatusNoContent {
		_ = raw.Body.Close()
		raw.Body = http.NoBody
	}
	return raw, &Body{src: raw.Body, ctx: ctx, cancel: cancel}, nil
}
