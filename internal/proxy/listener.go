package proxy

import (
	"errors"
	"fmt"
	"io"
	"net"
	"net/netip"
	"time"

	"github.com/pcache/pcache/internal/metrics"
	"github.com/pcache/pcache/internal/openfiles"
)

const (
	// lingerTime is how long a closing connection's input is thrown away, so
	// that no reset overtakes the response.
	lingerTime = time.Second
	// hurriedLinger takes its place while descriptors are short.
	hurriedLinger = 25 * time.Millisecond
	// maxRefusing is how many connections are being told of a refusal at once. More are just closed.
	maxRefusing = 256
)

// clientAddr is a variable so that tests can bring a client of another machine.
var clientAddr = func(conn net.Conn) netip.Addr {
	from, _ := netip.ParseAddrPort(conn.RemoteAddr().String()) // an invalid address is admitted nowhere
	return from.Addr().Unmap().WithZone("")
}

// listener admits the allowed clients, up to the limit.
type listener struct {
	net.Listener
	proxy *Proxy
	// maxFiles is the system's limit on open files.
	maxFiles int
	reserve  openfiles.Reserve
}

func newListener(inner net.Listener, p *Proxy) *listener {
	l := &listener{Listener: inner, proxy: p, maxFiles: openfiles.Limit()}
	l.reserve.Fill()
	return l
}

func (l *listener) Accept() (net.Conn, error) {
	for {
		tcp, err := l.acceptTCP()
		if err != nil {
			return nil, err
		}
		client, open := clientAddr(tcp), int(l.proxy.open.Load())
		switch {
		// The last quarter is left to origins, peers, the store and the admin port.
		case !l.reserve.Fill() || open >= l.maxFiles-l.maxFiles/4:
			l.refuse(tcp, client, tooManyFiles(), hurriedLinger)
		case !l.proxy.Admits(client):
			l.refuse(tcp, client, forbidden("--allow-clients", fmt.Sprintf("The address %s is not in this proxy's --allow-clients.", client)), lingerTime)
		case open >= l.proxy.settings().MaxConnections:
			l.refuse(tcp, client, overLimit("--max-connections", "The proxy has as many connections as --max-connections allows."), lingerTime)
		default:
			l.proxy.open.Add(1)
			conn := newClientConn(tcp, l, client)
			if !conn.local() {
				l.proxy.remoteConns.Store(conn, nil)
			}
			return conn, nil
		}
	}
}

// acceptTCP finds a descriptor for the next connection, even if it can only be refused.
func (l *listener) acceptTCP() (*net.TCPConn, error) {
	accepted, err := l.Listener.Accept()
	for openfiles.Exhausted(err) {
		l.proxy.Origins.CloseIdle()
		if !l.reserve.Spend() {
			time.Sleep(hurriedLinger) // until some refusals have ended
		}
		accepted, err = l.Listener.Accept()
	}
	if err != nil {
		return nil, err
	}
	tcp, ok := accepted.(*net.TCPConn)
	if !ok {
		return nil, errors.New("the proxy needs a TCP listener")
	}
	return tcp, nil
}

func (l *listener) Close() error {
	defer l.reserve.Close()
	return l.Listener.Close()
}

// refuse answers a connection without reading its request, so that it never holds a place.
func (l *listener) refuse(conn *net.TCPConn, client netip.Addr, why *problem, linger time.Duration) {
	l.proxy.Metrics.Requests[metrics.Error].Inc()
	l.proxy.logRefusal(client, why)
	if l.proxy.refusing.Add(1) > maxRefusing {
		l.proxy.refusing.Add(-1)
		_ = conn.Close()
		return
	}
	go func() {
		defer l.proxy.refusing.Add(-1)
		defer l.reserve.Fill()
		// Some clients drop a response that comes before their request has left.
		_ = conn.SetDeadline(time.Now().Add(linger))
		_, _ = conn.Read(make([]byte, 1))
		_ = conn.SetDeadline(time.Now().Add(lingerTime))
		_ = why.response().Write(conn)
		closeGently(conn, linger)
	}()
}

func closeGently(conn halfCloser, linger time.Duration) {
	_ = conn.CloseWrite()
	_ = conn.SetReadDeadline(time.Now().Add(linger))
	_, _ = io.Copy(io.Discard, conn)
	_ = conn.Close()
}
