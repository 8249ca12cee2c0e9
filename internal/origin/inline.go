package origin

import (
	"bufio"
	"cmp"
	"context"
	"errors"
	"io"
	"math"
	"net"
	"net/http"
	"sync/atomic"
	"time"

	"github.com/pcache/pcache/internal/httpcache"
	"github.com/pcache/pcache/internal/rawhead"
	"github.com/pcache/pcache/internal/rawtcp"
)

// A plain GET is exchanged on its caller's goroutine. net/http still writes and
// parses it, but without the Transport, whose two goroutines for each connection
// and the handing over between them would cost a fifth of a small miss.

// inlineBuffer is large enough for most bodies to come with their head.
const inlineBuffer = 16 << 10

var errHeadTooLong = errors.New("the response's head is over the limit")

func goesInline(req *Request, w way) bool {
	return rawtcp.CanPeek && (req.Method == http.MethodGet || req.Method == http.MethodHead) &&
		req.Body == nil && !w.viaParent && !w.upgrade && httpcache.IsPlainURL(req.URL)
}

// inlineConn carries one exchange at a time, and nothing reads it between them.
type inlineConn struct {
	place
	tcp    *net.TCPConn
	socket *rawtcp.Socket
	in     *bufio.Reader
	out    *bufio.Writer
	tap    rawhead.Tap
	// allowed is how much more may be read.
	allowed   int
	idleSince time.Time
	// The connection closes when ctx ends.
	ctx    context.Context
	cancel context.CancelCauseFunc
}

func (c *inlineConn) Read(p []byte) (int, error) {
	if c.allowed == 0 {
		return 0, errHeadTooLong
	}
	n, err := c.socket.Read(p[:min(len(p), c.allowed)])
	c.allowed -= n
	c.tap.Saw(p[:n])
	return n, err
}

// sendInline tries again if a kept connection was closed before it answered, as the Transport does.
func (c *Client) sendInline(waiting context.Context, out *http.Request, w way, watch *exchange) (*http.Response, *Body, error) {
	for to := (place{out.Host, w.local}); ; {
		conn := c.idle.take(to)
		reused := conn != nil
		if !reused {
			conn = &inlineConn{place: to}
			conn.ctx, conn.cancel = context.WithCancelCause(c.lifetime)
		}
		unwatch := context.AfterFunc(waiting, func() { conn.cancel(context.Cause(waiting)) })
		raw, err := c.exchangeOn(conn, out, watch)
		if !unwatch() {
			conn.cancel(context.Cause(waiting))
		}
		if err = cmp.Or(context.Cause(conn.ctx), err); err == nil {
			return raw, c.inlineBody(conn, raw), nil
		}
		failure, _ := errors.AsType[net.Error](err)
		again := reused && conn.ctx.Err() == nil && !watch.answered.Load() && (failure == nil || !failure.Timeout())
		if conn.cancel(err); !again {
			return nil, nil, err
		}
	}
}

func (c *Client) exchangeOn(conn *inlineConn, out *http.Request, watch *exchange) (*http.Response, error) {
	if conn.tcp == nil {
		wire, err := c.dial(conn.ctx, net.JoinHostPort(out.URL.Hostname(), portOf(out.URL)), conn.local)
		if err != nil {
			return nil, err
		}
		context.AfterFunc(conn.ctx, func() { _ = wire.Close() })
		conn.tcp = wire.(*net.TCPConn)
		conn.socket = rawtcp.Of(conn.tcp)
		conn.in, conn.out = bufio.NewReaderSize(conn, inlineBuffer), bufio.NewWriter(conn.socket)
	}
	watch.connected(conn.tcp)
	watch.head, conn.allowed = conn.tap.Record(), MaxHeadBytes
	_ = conn.tcp.SetDeadline(time.Now().Add(c.timeout)) // a closed connection fails the write
	// An origin that refuses a long head may answer and hang up before it has all of it.
	unsent := errors.Join(out.Write(conn.out), conn.out.Flush())
	if _, err := conn.in.Peek(1); err != nil {
		return nil, cmp.Or(unsent, err)
	}
	for watch.answered.Store(true); ; conn.allowed = MaxHeadBytes {
		raw, err := http.ReadResponse(conn.in, out)
		if err != nil {
			return nil, err
		}
		if raw.StatusCode/100 != 1 || raw.StatusCode == http.StatusSwitchingProtocols {
			raw.Close, conn.allowed = raw.Close || unsent != nil, math.MaxInt
			return raw, nil
		}
		watch.passInterim(raw.StatusCode, raw.Header)
	}
}

func (c *Client) inlineBody(conn *inlineConn, raw *http.Response) *Body {
	src := &inlineBody{conn: conn, src: raw.Body, pool: &c.idle, reusable: !raw.Close && raw.StatusCode >= http.StatusOK}
	body := &Body{src: src, ctx: conn.ctx, cancel: src.abort}
	body.arrived = raw.Body == http.NoBody || raw.ContentLength >= 0 && int64(conn.in.Buffered()) >= raw.ContentLength
	if raw.Body == http.NoBody {
		src.finish()
	} else if !body.arrived {
		_ = conn.tcp.SetDeadline(time.Time{}) // a closed connection fails the read
	}
	return body
}

// inlineBody owns its connection until it is over.
type inlineBody struct {
	conn *inlineConn
	// src touches the connection no more once it has ended. It is never closed, which would read the rest.
	src io.Reader
	// failure is kept, as src tells of a short body only once.
	failure  error
	pool     *idlePool
	reusable bool
	over     atomic.Bool
}

func (b *inlineBody) Read(p []byte) (int, error) {
	if b.failure != nil {
		return 0, b.failure
	}
	n, err := b.src.Read(p)
	if err == io.EOF {
		b.finish()
	} else if err != nil {
		b.failure = err
	}
	return n, err
}

func (b *inlineBody) finish() {
	if !b.reusable {
		b.abort(nil)
	} else if !b.over.Swap(true) {
		b.pool.put(b.conn)
	}
}

func (b *inlineBody) abort(cause error) {
	if !b.over.Swap(true) {
		b.conn.cancel(cause)
	}
}

func (b *inlineBody) Close() error {
	b.abort(nil)
	return nil
}
