package proxy

import (
	"errors"
	"fmt"
	"io"
	"net"
	"net/http"
	"net/netip"
	"sync/atomic"
	"time"

	"github.com/pcache/pcache/internal/metrics"
)

const (
	// lingerTime is how long a closing connection's input is thrown away, so
	// that no reset overtakes the response.
	lingerTime = time.Second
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
		client := clientAddr(tcp)
		switch {
		case !l.proxy.admits(client):
			l.refuse(tcp, denied(http.StatusForbidden, fmt.Sprintf("The address %s is not in this proxy's --allow-clients.", client)))
		case l.open.Load() >= int64(l.proxy.MaxConnections):
			l.refuse(tcp, &problem{http.StatusServiceUnavailable, "connection_limit_reached", "The proxy has as many connections as --max-connections allows."})
		default:
			l.open.Add(1)
			return newClientConn(tcp, l, client), nil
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

func closeGently(conn halfCloser) {
	_ = conn.CloseWrite()
	_ = conn.SetReadDeadline(time.Now().Add(lingerTime))
	_, _ = io.Copy(io.Discard, conn)
	_ = conn.Close()
}
