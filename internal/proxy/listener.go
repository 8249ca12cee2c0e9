package proxy

import (
	"context"
	"errors"
	"fmt"
	"io"
	"net"
	"net/http"
	"net/netip"
	"sync"
	"sync/atomic"
	"time"

	"github.com/pcache/pcache/internal/metrics"
	"github.com/pcache/pcache/internal/rawhead"
)

const (
	// lingerTime is how long a closing connection's input is thrown away, so
	// that no reset overtakes the response.
	lingerTime = time.Second
	// maxRefusing is how many connections are being told of a refusal at once. More are just closed.
	maxRefusing = 256
)

// listener admits the allowed clients, up to the limit.
type listener struct {
	net.Listener
	proxy          *Proxy
	open, refusing atomic.Int64
}

func (l *listener) Accept() (net.Conn, error) {
	for {
		accepted, err := l.Listener.Accept()
		if err != nil {
			return nil, err
		}
		tcp, ok := accepted.(*net.TCPConn)
		if !ok {
			return nil, errors.New("the proxy needs a TCP listener")
		}
		from, _ := netip.ParseAddrPort(tcp.RemoteAddr().String()) // an invalid address is admitted nowhere
		client := from.Addr().Unmap().WithZone("")
		switch {
		case !l.proxy.admits(client):
			l.refuse(tcp, denied(http.StatusForbidden, fmt.Sprintf("The address %s is not in this proxy's --allow-clients.", client)))
		case l.open.Load() >= int64(l.proxy.MaxConnections):
			l.refuse(tcp, &problem{http.StatusServiceUnavailable, "connection_limit_reached", "The proxy has as many connections as --max-connections allows."})
		default:
			l.open.Add(1)
			return &clientConn{TCPConn: tcp, listener: l, local: client.IsLoopback()}, nil
		}
	}
}

// refuse answers a connection without reading its request, so that it never holds a place.
func (l *listener) refuse(conn *net.TCPConn, why *problem) {
	l.proxy.Metrics.Requests[metrics.Error].Inc()
	if l.refusing.Add(1) > maxRefusing {
		l.refusing.Add(-1)
		_ = conn.Close()
		return
	}
	go func() {
		defer l.refusing.Add(-1)
		// Some clients drop a response that comes before their request has left.
		_ = conn.SetDeadline(time.Now().Add(lingerTime))
		_, _ = conn.Read(make([]byte, 1))
		_ = conn.SetDeadline(time.Now().Add(lingerTime))
		_ = why.response().Write(conn)
		closeGently(conn)
	}()
}

func closeGently(conn *net.TCPConn) {
	_ = conn.CloseWrite()
	_ = conn.SetReadDeadline(time.Now().Add(lingerTime))
	_, _ = io.Copy(io.Discard, conn)
	_ = conn.Close()
}

// clientConn is one client's connection.
type clientConn struct {
	*net.TCPConn
	listener *listener
	// local tells whether the client is on this machine.
	local bool

	tap rawhead.Tap
	// head is the present request's, as it was sent.
	head *rawhead.Head
	// spoiled says that the input is in the middle of an upload that nobody wants.
	spoiled atomic.Bool
	closing sync.Once
}

type connKey struct{}

func withClientConn(ctx context.Context, conn net.Conn) context.Context {
	return context.WithValue(ctx, connKey{}, conn)
}

func clientConnOf(ctx context.Context) *clientConn {
	conn, _ := ctx.Value(connKey{}).(*clientConn)
	return conn
}

func trackState(conn net.Conn, state http.ConnState) {
	if c, ok := conn.(*clientConn); ok && (state == http.StateNew || state == http.StateIdle) {
		c.head = c.tap.Record()
	}
}

func (c *clientConn) Read(p []byte) (int, error) {
	if c.spoiled.Load() {
		return 0, io.EOF
	}
	n, err := c.TCPConn.Read(p)
	c.tap.Saw(p[:n])
	return n, err
}

// Write gives up on a client that takes nothing for the idle timeout.
func (c *clientConn) Write(p []byte) (int, error) {
	_ = c.SetWriteDeadline(time.Now().Add(c.listener.proxy.IdleTimeout)) // a closed connection fails the write
	return c.TCPConn.Write(p)
}

func (c *clientConn) Close() error {
	c.closing.Do(func() {
		c.listener.open.Add(-1)
		if c.spoiled.Load() {
			go closeGently(c.TCPConn)
		} else {
			_ = c.TCPConn.Close()
		}
	})
	return nil
}
