package dht

import (
	"context"
	"errors"
	"net"
	"sync"
	"time"

	"github.com/libp2p/go-libp2p/core/network"
	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/libp2p/go-libp2p/core/sec"
	"github.com/libp2p/go-libp2p/core/transport"
	ma "github.com/multiformats/go-multiaddr"
	manet "github.com/multiformats/go-multiaddr/net"
)

const (
	// connectTimeout can be short, since a kernel answers however busy its node is.
	connectTimeout = 5 * time.Second
	// handshakeTimeout covers a whole dial, on machines starved by a crowded join.
	handshakeTimeout = 20 * time.Second
)

// tcpTransport gives libp2p the listener that New bound and the caller's
// dialer. libp2p's own can do neither without accepting at once.
type tcpTransport struct {
	upgrader  transport.Upgrader
	resources network.ResourceManager
	listener  net.Listener
	dial      dialFunc
	secrets   func() []Secret

	mu sync.Mutex
	// handshakes holds the dialled sockets that are not yet connections.
	handshakes map[*socket]peer.ID
}

// Dial offers each secret in turn, since the other node may not have the newest yet.
func (t *tcpTransport) Dial(ctx context.Context, addr ma.Multiaddr, p peer.ID) (conn transport.CapableConn, err error) {
	for _, secret := range t.secrets() {
		if conn, err = t.dialWith(ctx, addr, p, secret); !errors.Is(err, errWrongSecret) {
			break
		}
	}
	return conn, err
}

func (t *tcpTransport) dialWith(ctx context.Context, addr ma.Multiaddr, p peer.ID, secret Secret) (transport.CapableConn, error) {
	_, address, err := manet.DialArgs(addr)
	if err != nil {
		return nil, err
	}
	scope, err := t.resources.OpenConnection(network.DirOutbound, true, addr)
	if err != nil {
		return nil, err
	}
	connectCtx, cancel := context.WithTimeout(ctx, connectTimeout)
	defer cancel()
	conn, err := t.dial(connectCtx, "tcp", address)
	if err != nil {
		scope.Done()
		return nil, err
	}
	s := newSocket(conn, addr)
	s.secret.Store(&secret)
	t.mu.Lock()
	t.handshakes[s] = p
	t.mu.Unlock()
	defer func() {
		t.mu.Lock()
		defer t.mu.Unlock()
		delete(t.handshakes, s)
	}()
	return t.upgrader.Upgrade(ctx, t, s, network.DirOutbound, p, scope)
}

// answering reports whether a node has sent anything in a handshake that is still under way.
func (t *tcpTransport) answering(id peer.ID) bool {
	t.mu.Lock()
	defer t.mu.Unlock()
	for s, to := range t.handshakes {
		if to == id && s.reads.Load() > 0 {
			return true
		}
	}
	return false
}

// identify learns who listens at address, by asking for an id that nobody has
// and reading the real one from the refusal.
func (t *tcpTransport) identify(ctx context.Context, address string) (ID, error) {
	const nobody = peer.ID("\x00\x06nobody") // a well-formed multihash, but of no key
	addr, err := toMultiaddr(address)
	if err != nil {
		return "", err
	}
	ctx, cancel := context.WithTimeout(ctx, handshakeTimeout)
	defer cancel()
	_, err = t.Dial(ctx, addr, nobody)
	if id, ok := answeredInstead(err); ok {
		return id, nil
	}
	return "", err
}

// answeredInstead returns the node that a failed dial found at the address.
func answeredInstead(err error) (ID, bool) {
	mismatch, ok := errors.AsType[sec.ErrPeerIDMismatch](err)
	return ID(mismatch.Actual), ok
}

func (t *tcpTransport) Listen(addr ma.Multiaddr) (transport.Listener, error) {
	gated := t.upgrader.GateMaListener(socketListener{Listener: t.listener, addr: addr})
	return t.upgrader.UpgradeGatedMaListener(t, gated), nil
}

func (*tcpTransport) CanDial(addr ma.Multiaddr) bool {
	return len(addr) == 2 && addr[1].Code() == ma.P_TCP
}

// SkipResolve leaves names to the dialer, and so to the system's resolver.
func (*tcpTransport) SkipResolve(context.Context, ma.Multiaddr) bool { return true }

func (*tcpTransport) Protocols() []int { return []int{ma.P_TCP} }

func (*tcpTransport) Proxy() bool { return false }

type socketListener struct {
	net.Listener
	addr ma.Multiaddr
}

func (l socketListener) Multiaddr() ma.Multiaddr { return l.addr }

func (l socketListener) Accept() (manet.Conn, error) {
	conn, err := l.Listener.Accept()
	if err != nil {
		return nil, err
	}
	remote, _ := manet.FromNetAddr(conn.RemoteAddr()) // every TCP address converts
	return newSocket(conn, remote), nil
}
