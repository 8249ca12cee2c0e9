package nodetest

import (
	"context"
	"net"
	"slices"
	"sync"
)

// Links is the connections between a cluster's nodes. A cut link holds its
// bytes without a word, as a pulled cable or a sleeping laptop does.
type Links struct {
	mu      sync.Mutex
	cut     func(a, b string) bool
	changed chan struct{}
}

func newLinks() *Links { return &Links{changed: make(chan struct{})} }

// Isolate cuts these nodes off from the others, and restores all other links.
func (l *Links) Isolate(nodes ...*Node) {
	inside := func(address string) bool {
		return slices.ContainsFunc(nodes, func(n *Node) bool { return n.PeerAddr() == address })
	}
	l.set(func(a, b string) bool { return inside(a) != inside(b) })
}

// Silence cuts every link of these nodes, and restores all others.
func (l *Links) Silence(nodes ...*Node) {
	l.set(func(a, b string) bool {
		return slices.ContainsFunc(nodes, func(n *Node) bool { return n.PeerAddr() == a || n.PeerAddr() == b })
	})
}

// Separate cuts the one link between two nodes, and restores all others.
func (l *Links) Separate(x, y *Node) {
	l.set(func(a, b string) bool {
		return a == x.PeerAddr() && b == y.PeerAddr() || a == y.PeerAddr() && b == x.PeerAddr()
	})
}

// Heal restores every link.
func (l *Links) Heal() { l.set(nil) }

func (l *Links) set(cut func(a, b string) bool) {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.cut = cut
	close(l.changed)
	l.changed = make(chan struct{})
}

// endpoint is one node's side of its links.
type endpoint struct {
	links   *Links
	address string // guarded by links.mu
}

func (e *endpoint) bind(address string) {
	e.links.mu.Lock()
	defer e.links.mu.Unlock()
	e.address = address
}

func (e *endpoint) state(to string) (cut bool, changed <-chan struct{}) {
	e.links.mu.Lock()
	defer e.links.mu.Unlock()
	return e.links.cut != nil && e.links.cut(e.address, to), e.links.changed
}

// pass waits until the link to a node is whole. It reports false if done comes first.
func (e *endpoint) pass(to string, done <-chan struct{}) bool {
	for {
		cut, changed := e.state(to)
		if !cut {
			return true
		}
		select {
		case <-changed:
		case <-done:
			return false
		}
	}
}

func (e *endpoint) dial(ctx context.Context, network, address string) (net.Conn, error) {
	if !e.pass(address, ctx.Done()) {
		return nil, ctx.Err()
	}
	conn, err := new(net.Dialer).DialContext(ctx, network, address)
	if err != nil {
		return nil, err
	}
	closed := make(chan struct{})
	return &link{Conn: conn, from: e, to: address, closed: closed, markClosed: sync.OnceFunc(func() { close(closed) })}, nil
}

type link struct {
	net.Conn
	from       *endpoint
	to         string
	closed     chan struct{}
	markClosed func()

	mu   sync.Mutex
	held []byte
}

func (l *link) Read(p []byte) (int, error) {
	n, err := l.Conn.Read(p)
	if !l.from.pass(l.to, l.closed) {
		return 0, net.ErrClosed
	}
	return n, err
}

// Write takes bytes while the link is cut, as the kernel does, and sends them once it is whole.
func (l *link) Write(p []byte) (int, error) {
	l.mu.Lock()
	defer l.mu.Unlock()
	cut, _ := l.from.state(l.to)
	if !cut && l.held == nil {
		return l.Conn.Write(p)
	}
	if l.held == nil {
		go l.release()
	}
	l.held = append(l.held, p...) // the streams' windows bound it
	return len(p), nil
}

func (l *link) release() {
	if l.from.pass(l.to, l.closed) {
		l.mu.Lock()
		defer l.mu.Unlock()
		_, _ = l.Conn.Write(l.held) // the next write or read reports it
		l.held = nil
	}
}

func (l *link) Close() error {
	l.markClosed()
	return l.Conn.Close()
}
