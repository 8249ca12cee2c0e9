package origin

import (
	"bytes"
	"context"
	"crypto/tls"
	"errors"
	"io"
	"net"
	"net/netip"
	"slices"
	"sync/atomic"
	"syscall"
	"time"

	"github.com/pcache/pcache/internal/gather"
	"github.com/pcache/pcache/internal/openfiles"
	"github.com/pcache/pcache/internal/rawhead"
)

const (
	dialTimeout = 30 * time.Second
	// earlyResponseWait is how long a failed upload waits for the response that may explain it.
	earlyResponseWait = 250 * time.Millisecond
)

// dial connects for a client. The guard sees each address as it is dialled,
// so no name can be made to lead past it.
func (c *Client) dial(ctx context.Context, address string, local bool) (net.Conn, error) {
	if c.network != nil {
		return c.network(ctx, address)
	}
	dialer := net.Dialer{
		Timeout: min(dialTimeout, c.Timeout()),
		Control: func(_, resolved string, _ syscall.RawConn) error {
			to, err := netip.ParseAddrPort(resolved)
			if err != nil {
				return err
			}
			return c.Guard.check(to, local)
		},
	}
	conn, err := dialer.DialContext(ctx, "tcp", address)
	if openfiles.Exhausted(err) {
		c.CloseIdle()
		return dialer.DialContext(ctx, "tcp", address)
	}
	return conn, err
}

// open returns a plain connection that ends at an address.
func (c *Client) open(ctx context.Context, address string, w way) (net.Conn, error) {
	if w.viaParent {
		return c.tunnelViaParent(ctx, address)
	}
	return c.dial(ctx, address, w.local)
}

// Tunnel opens a plain connection to host:port for a client.
func (c *Client) Tunnel(ctx context.Context, address string, local bool) (net.Conn, error) {
	host, port, err := net.SplitHostPort(address)
	w := way{local: local, viaParent: c.viaParent(host)}
	if err == nil && w.viaParent {
		_, err = c.vet(ctx, host, port, local)
	}
	var conn net.Conn
	if err == nil {
		conn, err = c.open(ctx, address, w)
	}
	if err != nil {
		return nil, classify(err, false, false)
	}
	c.metrics.OriginRequests.Inc()
	return conn, nil
}

// conn is a pooled HTTP/1 connection to an origin.
type conn struct {
	net.Conn
	wire      *wire
	timeout   time.Duration
	responses rawhead.Responses
	// respell applies to the next write.
	respell atomic.Pointer[respelling]
	// written says that some of the present request has left.
	written atomic.Bool
	// answeredAt is when the last response began, in Unix nanoseconds: the wall clock runs on while a laptop sleeps.
	answeredAt atomic.Int64
	// keepAlive is for how long the origin said that it keeps an idle connection, if it did.
	keepAlive  atomic.Pointer[time.Duration]
	open       context.Context
	markClosed context.CancelFunc
}

// wire is a connection below its TLS, if it has any.
type wire struct {
	net.Conn
	ended atomic.Bool
	// frames is set under HTTP/2, where the requests of several clients can leave together.
	frames *gather.Writer
}

func (w *wire) Write(p []byte) (int, error) {
	if w.frames != nil {
		return w.frames.Write(p)
	}
	return w.Conn.Write(p)
}

func (w *wire) Close() error {
	if w.frames != nil {
		return w.frames.Close()
	}
	return w.Conn.Close()
}

func (w *wire) Read(p []byte) (int, error) {
	n, err := w.Conn.Read(p)
	if n == 0 && errors.Is(err, io.EOF) {
		w.ended.Store(true)
	}
	return n, err
}

func (c *Client) newConn(plain net.Conn, below *wire) *conn {
	pooled := &conn{Conn: plain, wire: below, timeout: c.Timeout()}
	pooled.responses.From, pooled.responses.MaxHead = plain, MaxHeadBytes
	pooled.open, pooled.markClosed = context.WithCancel(context.Background())
	return pooled
}

// respelling changes the start of a request line that net/http cannot be made to write.
type respelling struct{ from, to []byte }

func (c *conn) Read(p []byte) (int, error) { return c.responses.Read(p) }

// closedWithoutAlert reports what crypto/tls hides. After a closure alert it never reads the wire's end.
func (c *conn) closedWithoutAlert() bool { return c.wire.ended.Load() }

// stale reports whether the origin may be about to close a connection that has
// been used, or has sent something on it that would pass for the next response.
func (c *conn) stale(repeatable bool) bool {
	socket := c.wire.Conn
	if toParent, ok := socket.(*tls.Conn); ok {
		socket = toParent.NetConn()
	}
	if tcp, ok := socket.(*net.TCPConn); ok && !quiet(tcp) {
		return true
	}
	answeredAt := c.answeredAt.Load()
	return answeredAt != 0 && time.Since(time.Unix(0, answeredAt)) >= reuseWithin(c.keepAlive.Load(), repeatable)
}

// Write is slow to report a failure. An origin that refuses an upload answers
// and hangs up, and net/http would drop that answer on hearing of the failure.
func (c *conn) Write(p []byte) (int, error) {
	text := p
	if r := c.respell.Swap(nil); r != nil && bytes.HasPrefix(p, r.from) {
		text = slices.Concat(r.to, p[len(r.from):])
	}
	_ = c.SetWriteDeadline(time.Now().Add(c.timeout)) // a closed connection fails the write
	n, err := c.Conn.Write(text)
	if err != nil {
		select {
		case <-c.open.Done():
		case <-time.After(earlyResponseWait):
		}
	}
	if n > 0 {
		c.written.Store(true)
		n += len(p) - len(text)
	}
	return n, err
}

// Close sends no TLS alert, which would wait for an origin that has stopped reading.
func (c *conn) Close() error {
	c.markClosed()
	return c.wire.Close()
}

// CloseWrite passes a half-close on, once the connection carries another protocol.
func (c *conn) CloseWrite() error {
	if half, ok := c.Conn.(interface{ CloseWrite() error }); ok {
		return half.CloseWrite()
	}
	return c.Close()
}
