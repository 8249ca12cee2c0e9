package origin

import (
	"context"
	"net"
	"net/netip"
	"sync"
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
	conn, err := c.dial(ctx, address, local)
	if err != nil {
		return nil, classify(err, false, false)
	}
	c.metrics.OriginRequests.Inc()
	return conn, nil
}

// conn is a pooled connection to an origin.
type conn struct {
	net.Conn
	tap    rawhead.Tap
	closed chan struct{}
	once   sync.Once
}

func (c *conn) Read(p []byte) (int, error) {
	n, err := c.Conn.Read(p)
	c.tap.Saw(p[:n])
	return n, err
}

// Write is slow to report a failure. An origin that refuses an upload answers
// and hangs up, and net/http would drop that answer on hearing of the failure.
func (c *conn) Write(p []byte) (int, error) {
	n, err := c.Conn.Write(p)
	if err != nil {
		select {
		case <-c.closed:
		case <-time.After(earlyResponseWait):
		}
	}
	return n, err
}

func (c *conn) Close() error {
	c.once.Do(func() { close(c.closed) })
	return c.Conn.Close()
}

// CloseWrite passes a half-close on, once the connection carries another protocol.
func (c *conn) CloseWrite() error {
	if half, ok := c.Conn.(interface{ CloseWrite() error }); ok {
		return half.CloseWrite()
	}
	return c.Close()
}
