package origin

import (
	"bytes"
	"context"
	"net"
	"net/netip"
	"slices"
	"sync/atomic"
	"syscall"
	"time"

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
	dialer := net.Dialer{
		Timeout: min(dialTimeout, c.timeout),
		Control: func(_, resolved string, _ syscall.RawConn) error {
			to, err := netip.ParseAddrPort(resolved)
			if err != nil {
				return err
			}
			return c.Guard.check(to, local)
		},
	}
	return dialer.DialContext(ctx, "tcp", address)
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

func (c *Client) newConn(plain, wire net.Conn) *conn {
	pooled := &conn{Conn: plain, wire: wire, timeout: c.timeout}
	pooled.open, pooled.markClosed = context.WithCancel(context.Background())
	return pooled
}

// conn is a pooled HTTP/1 connection to an origin.
type conn struct {
	net.Conn
	wire    net.Conn // below TLS
	timeout time.Duration
	tap     rawhead.Tap
	// respell applies to the next write.
	respell    atomic.Pointer[respelling]
	open       context.Context
	markClosed context.CancelFunc
}

// respelling changes the start of a request line that net/http cannot be made to write.
type respelling struct{ from, to []byte }

func (c *conn) Read(p []byte) (int, error) {
	n, err := c.Conn.Read(p)
	c.tap.Saw(p[:n])
	return n, err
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
