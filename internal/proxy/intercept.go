package proxy

import (
	"context"
	"crypto/tls"
	"fmt"
	"net"
	"net/http"
	"net/url"
	"strings"
	"sync"
	"time"

	"github.com/pcache/pcache/internal/authority"
	"github.com/pcache/pcache/internal/httpcache"
	"github.com/pcache/pcache/internal/metrics"
)

// helloWait is how long a tunnel's client may take to begin TLS. In other protocols, such as SSH, the server may speak first.
const helloWait = 3 * time.Second

// handshakeRecord is the first byte that a TLS client sends.
const handshakeRecord = 0x16

// intercept answers a CONNECT itself, and hands the decrypted connection back to the server.
func (x *exchange) intercept(host string, ca *authority.Authority) {
	p := x.proxy
	if !x.takeOver(http.StatusOK, tunnelReason, x.tunnelHeader()) {
		return
	}
	first := make([]byte, 1)
	_ = x.conn.SetReadDeadline(time.Now().Add(helloWait)) // a closed connection fails the read
	n, _ := x.conn.Read(first)
	_ = x.conn.SetReadDeadline(time.Time{})
	outer := newTunnelled(x.conn, first[:n])
	if n == 0 || first[0] != handshakeRecord {
		far, err := p.Origins.Tunnel(p.lifetime, x.r.RequestURI, x.conn.local())
		if err != nil {
			x.entry.Reason = problemOf(err, host).kind
			x.record(metrics.Error, http.StatusBadGateway)
			reset(x.conn)
			_ = x.conn.Close()
			return
		}
		x.splice(outer, far, http.StatusOK)
		return
	}

	session := tls.Server(outer, &tls.Config{
		// The name in the client's hello does not count: only the tunnel's host was checked.
		GetCertificate: func(*tls.ClientHelloInfo) (*tls.Certificate, error) { return ca.Leaf(host) },
		NextProtos:     []string{"h2", "http/1.1"},
		// The client is near, so small first records would bring it nothing sooner.
		DynamicRecordSizingDisabled: true,
		WrapSession:                 p.tickets.EncryptTicket, UnwrapSession: p.tickets.DecryptTicket,
	})
	ctx, cancel := context.WithTimeout(p.lifetime, p.settings().HeaderTimeout)
	defer cancel()
	if err := session.HandshakeContext(ctx); err != nil {
		p.distrust.Do(func() {
			p.Log.Warn("a client broke off an intercepted handshake; it must trust the certificate that `pcached ca` prints", "host", host, "error", err)
		})
		x.entry.Reason = "untrusted-ca"
		x.record(metrics.Error, http.StatusBadGateway)
		_ = session.Close()
		return
	}

	outer.inner = newClientConn(session, x.conn.listener, x.conn.client)
	outer.inner.outer, outer.inner.tunnel = outer, x.r.RequestURI
	outer.inner.requests.InTunnel = true
	if outer.inner.multiplexed = session.ConnectionState().NegotiatedProtocol == "h2"; outer.inner.multiplexed {
		outer.inner.logins.Multiplexed = true
		p.decrypted.hand(session) // the server knows HTTP/2 only by this type
	} else {
		p.decrypted.hand(outer.inner)
	}
}

// confine gives a request inside a tunnel its absolute URL, which is always the tunnel's host's.
func confine(r *http.Request, tunnel string) *problem {
	target, own := r.RequestURI, &url.URL{Host: tunnel}
	if r.URL.IsAbs() {
		_, _, target = httpcache.SplitURL(target)
	} else if target == "*" {
		target = ""
	}
	named := &url.URL{Host: r.Host}
	sameHost := strings.EqualFold(strings.TrimSuffix(named.Hostname(), "."), strings.TrimSuffix(own.Hostname(), "."))
	switch {
	case r.Method == http.MethodConnect, target != "" && target[0] != '/':
		return denied(http.StatusBadRequest, "Inside a tunnel, a request names a path.")
	case r.Host != "" && (!sameHost || named.Port() != "" && named.Port() != own.Port()), r.URL.IsAbs() && r.URL.Scheme != "https":
		return denied(http.StatusMisdirectedRequest, fmt.Sprintf("This tunnel leads to %s, and not to %s.", tunnel, r.Host))
	}
	r.URL.Scheme, r.URL.Host = "https", strings.TrimSuffix(tunnel, ":443")
	if strings.EqualFold(strings.TrimSuffix(r.Host, ":443"), r.URL.Host) {
		r.URL.Host = r.Host // as the client spelled it, which a signature may cover
	}
	r.RequestURI = "https://" + r.URL.Host + target
	return nil
}

// handoff is a listener for connections that are already open.
type handoff struct {
	conns  chan net.Conn
	closed chan struct{}
	once   sync.Once
}

func newHandoff() *handoff { return &handoff{conns: make(chan net.Conn), closed: make(chan struct{})} }

func (h *handoff) hand(conn net.Conn) {
	select {
	case h.conns <- conn:
	case <-h.closed:
		_ = conn.Close()
	}
}

func (h *handoff) Accept() (net.Conn, error) {
	select {
	case conn := <-h.conns:
		return conn, nil
	case <-h.closed:
		return nil, net.ErrClosed
	}
}

func (h *handoff) Close() error {
	h.once.Do(func() { close(h.closed) })
	return nil
}

func (*handoff) Addr() net.Addr { return &net.TCPAddr{} }
