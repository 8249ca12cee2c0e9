package dht

import (
	"net"
	"sync/atomic"

	"github.com/libp2p/go-libp2p/core/network"
	ma "github.com/multiformats/go-multiaddr"
	manet "github.com/multiformats/go-multiaddr/net"

	"github.com/pcache/pcache/internal/gather"
	"github.com/pcache/pcache/internal/rawtcp"
)

// socket is a connection before encryption.
type socket struct {
	net.Conn
	remoteAddr ma.Multiaddr
	remote     Contact // as it introduced itself in admission
	session    session
	// secret is the one that both ends have last proved, or that a dialer is about to offer.
	secret atomic.Pointer[Secret]
	reads  atomic.Uint64
	writes gather.Writer
}

type socketKey struct{}

func newSocket(conn net.Conn, remoteAddr ma.Multiaddr) *socket {
	if tcp, ok := conn.(*net.TCPConn); ok {
		_ = tcp.SetKeepAlive(false) // yamux has its own
		conn = rawtcp.Wrap(tcp)
	}
	return &socket{Conn: conn, remoteAddr: remoteAddr, writes: gather.Writer{To: conn}}
}

func (s *socket) Read(p []byte) (int, error) {
	n, err := s.Conn.Read(p)
	s.reads.Add(1)
	return n, err
}

func (s *socket) Write(p []byte) (int, error) { return s.writes.Write(p) }

func (s *socket) Close() error { return s.writes.Close() }

func (s *socket) RemoteMultiaddr() ma.Multiaddr { return s.remoteAddr }

func (s *socket) LocalMultiaddr() ma.Multiaddr {
	addr, _ := manet.FromNetAddr(s.LocalAddr()) // libp2p only logs it
	return addr
}

// Stat is how a socket stays within reach under libp2p's layers.
func (s *socket) Stat() network.ConnStats {
	return network.ConnStats{Stats: network.Stats{Extra: map[any]any{socketKey{}: s}}}
}

func socketOf(conn network.Conn) *socket { return conn.Stat().Extra[socketKey{}].(*socket) }
