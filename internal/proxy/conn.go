package proxy

import (
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"io"
	"net"
	"net/http"
	"net/netip"
	"os"
	"sync"
	"sync/atomic"
	"time"

	"github.com/pcache/pcache/internal/origin"
	"github.com/pcache/pcache/internal/rawhead"
	"github.com/pcache/pcache/internal/rawtcp"
)

// standIn takes the place of a head that cannot be had, so that the handler
// answers it like any other refusal.
const standIn = "GET / HTTP/1.1\r\nHost: pcache\r\nConnection: close\r\n\r\n"

// halfCloser is a TCP or a TLS connection.
type halfCloser interface {
	net.Conn
	CloseWrite() error
}

// clientConn is one client's connection, or the decrypted inside of one.
type clientConn struct {
	halfCloser
	listener *listener
	client   netip.Addr
	// outer is the connection that this is the inside of, and tunnel the target of its CONNECT.
	outer  *tunnelled
	tunnel string
	// multiplexed says that it speaks HTTP/2, which needs none of the rest.
	multiplexed bool

	requests rawhead.Requests
	// awaiting says that the server's next read is for a head, and reused that it is not the first.
	awaiting, reused bool
	// head is the present request's, as it was sent, unless there is a refusal.
	head    *rawhead.Head
	refusal *problem
	// spoiled says that the input is in the middle of something that nobody wants.
	spoiled atomic.Bool
	closing sync.Once
	// sending is held while the fast path answers, when net/http takes the connection for idle.
	sending sync.Mutex
	// socket is nil inside a tunnel, and else the cheaper way to read and write.
	socket *rawtcp.Socket

	logins origin.Logins
	// idle says that no request is being answered, and retired that no other may be.
	idle, retired atomic.Bool
}

func newClientConn(conn halfCloser, l *listener, client netip.Addr) *clientConn {
	c := &clientConn{
		halfCloser: conn, listener: l, client: client, awaiting: true,
		requests: rawhead.Requests{From: conn, MaxLine: maxLineBytes, MaxHead: maxHeadBytes},
	}
	c.logins.Ended = c.retire
	if tcp, ok := conn.(*net.TCPConn); ok {
		c.socket = rawtcp.Of(tcp)
		c.requests.From = c.socket
	}
	return c
}

// local tells whether the client is on this machine.
func (c *clientConn) local() bool { return c.client.IsLoopback() }

type connKey struct{}

// asClientConn knows a connection that the server got: as it is, or as the session of HTTP/2.
func asClientConn(conn net.Conn) *clientConn {
	if session, ok := conn.(*tls.Conn); ok {
		outer, _ := session.NetConn().(*tunnelled)
		return outer.inner
	}
	c, _ := conn.(*clientConn)
	return c
}

func withClientConn(ctx context.Context, conn net.Conn) context.Context {
	return context.WithValue(ctx, connKey{}, asClientConn(conn))
}

func clientConnOf(ctx context.Context) *clientConn {
	conn, _ := ctx.Value(connKey{}).(*clientConn)
	return conn
}

func trackState(conn net.Conn, state http.ConnState) {
	c := asClientConn(conn)
	if state == http.StateClosed || state == http.StateHijacked {
		defer c.logins.Close()
	}
	if c.multiplexed {
		return
	}
	switch c.idle.Store(state == http.StateIdle); state {
	case http.StateIdle:
		if c.awaiting, c.reused, c.head = true, true, nil; c.retired.Load() {
			c.spoil()
		}
	case http.StateHijacked:
		c.requests.Release()
	}
}

// retire closes the connection once the present response has been sent.
func (c *clientConn) retire() {
	if c.retired.Store(true); c.idle.Load() {
		_ = c.Close()
	}
}

func (c *clientConn) Read(p []byte) (int, error) {
	if c.spoiled.Load() {
		return 0, io.EOF
	}
	if c.awaiting {
		if err := c.awaitHead(p); err != nil {
			return 0, err
		}
		c.awaiting = false
	}
	return c.requests.Read(p)
}

// awaitHead returns once there is a head for the server to read.
func (c *clientConn) awaitHead(scratch []byte) (err error) {
	settings := c.listener.proxy.settings()
	timeout := settings.HeaderTimeout
	// The server has set a deadline too, but knows only the timeouts that it was started with.
	if server := c.listener.proxy.server; c.reused && settings.IdleTimeout != server.IdleTimeout {
		_ = c.SetReadDeadline(time.Now().Add(settings.IdleTimeout))
	} else if !c.reused && timeout != server.ReadHeaderTimeout {
		_ = c.SetReadDeadline(time.Now().Add(timeout))
	}
	if err := c.answerHits(scratch); err != nil {
		return err
	}
	if !c.reused {
		if err := c.turnAwayTLS(scratch); err != nil {
			return err
		}
	}
	for resting := c.reused; c.head == nil && err == nil; {
		if c.head, err = c.requests.Next(); c.head != nil || err != nil {
			break
		}
		if resting && c.requests.Begun() {
			resting = false
			_ = c.SetReadDeadline(time.Now().Add(timeout)) // a closed connection fails the read
		}
		err = c.requests.Fill(scratch)
	}
	switch {
	case errors.Is(err, rawhead.ErrLineTooLong):
		c.refusal = urlTooLong()
	case errors.Is(err, rawhead.ErrHeadTooLong):
		c.refusal = headerTooLarge()
	case errors.Is(err, os.ErrDeadlineExceeded) && c.requests.Begun():
		c.refusal = denied(http.StatusRequestTimeout, fmt.Sprintf("The request's head did not end within the --header-timeout of %s.", timeout))
	default:
		return err
	}
	c.requests.Replace(standIn)
	return nil
}

// turnAwayTLS answers a TLS hello at once, since it has no end of a head to wait for.
// podman and skopeo send one before each pull from a plain-HTTP mirror, so it counts as no error.
func (c *clientConn) turnAwayTLS(scratch []byte) error {
	if !c.requests.Begun() {
		if err := c.requests.Fill(scratch); err != nil {
			return err
		}
	}
	first := c.requests.Take()
	if len(first) == 0 || first[0] != handshakeRecord {
		c.requests.Hold(first)
		return nil
	}
	c.spoil()
	_ = denied(http.StatusBadRequest, "This port speaks plain HTTP, and not TLS.").response().Write(c) // the client may have left
	return io.EOF
}

// Write gives up on a client that takes nothing for the idle timeout.
func (c *clientConn) Write(p []byte) (n int, err error) {
	if c.outer != nil {
		err = c.outer.batch(func() error {
			n, err = c.halfCloser.Write(p)
			return err
		})
		return n, err
	}
	extend := func() {
		_ = c.SetWriteDeadline(time.Now().Add(c.listener.proxy.settings().IdleTimeout)) // a closed connection fails the write
	}
	extend()
	sent, err := c.socket.WriteAll([][]byte{p}, extend)
	return int(sent), err
}

// Close lets a hit that is being sent finish, for as long as the proxy drains.
func (c *clientConn) Close() error {
	p := c.listener.proxy
	if c.outer != nil && p.lifetime.Err() != nil {
		c.cut()
		return nil
	}
	if c.sending.TryLock() {
		defer c.sending.Unlock()
		c.end(c.spoiled.Load())
		return nil
	}
	p.lastHits.RLock()
	go func() {
		defer p.lastHits.RUnlock()
		defer context.AfterFunc(p.lifetime, c.cut)()
		c.sending.Lock()
		defer c.sending.Unlock()
		c.end(false)
	}()
	return nil
}

// spoil keeps the rest of the input from being taken for a request.
func (c *clientConn) spoil() {
	if !c.multiplexed {
		c.spoiled.Store(true)
	}
}

// SetLinger is the socket's.
func (c *clientConn) SetLinger(seconds int) error {
	if tcp, ok := c.halfCloser.(*net.TCPConn); ok {
		return tcp.SetLinger(seconds)
	}
	return c.outer.SetLinger(seconds)
}

// cut closes the socket at once. TLS says no goodbye, which would make a body look whole.
func (c *clientConn) cut() {
	if c.outer != nil {
		c = c.outer.clientConn
	}
	c.end(false)
}

// end closes the connection. Only the first call counts.
func (c *clientConn) end(gently bool) {
	c.closing.Do(func() {
		if c.outer != nil {
			c.outer.spoiled.Store(gently)
			_ = c.halfCloser.Close()
			return
		}
		c.listener.proxy.open.Add(-1)
		c.listener.proxy.remoteConns.Delete(c)
		if gently {
			go closeGently(c.halfCloser, lingerTime)
		} else {
			_ = c.halfCloser.Close()
		}
	})
}
