package scenario

import (
	"errors"
	"io"
	"net"
	"net/netip"
	"os"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/pcache/pcache/internal/dht"
)

var errReset = errors.New("the connection was reset")

// network carries bytes between hosts, each after its sender's delay. A cut link holds them without a word.
type network struct {
	mu      sync.Mutex
	cut     func(a, b *host) bool
	changed chan struct{}
	conns   map[*conn]struct{}
}

// host is a machine. The origin's is never cut off.
type host struct {
	addr  netip.Addr
	id    dht.ID
	delay atomic.Int64
	// heard counts the reads of what each other host sent. It belongs to network.mu.
	heard map[*host]uint64
}

func newNetwork() *network {
	return &network{changed: make(chan struct{}), conns: map[*conn]struct{}{}}
}

// setCut replaces the cut links. nil restores all.
func (n *network) setCut(cut func(a, b *host) bool) {
	n.mu.Lock()
	defer n.mu.Unlock()
	n.cut = cut
	close(n.changed)
	n.changed = make(chan struct{})
}

// isCut needs n.mu.
func (n *network) isCut(a, b *host) bool {
	return n.cut != nil && a.id != "" && b.id != "" && (n.cut(a, b) || n.cut(b, a))
}

func (n *network) reaches(a, b *host) bool {
	n.mu.Lock()
	defer n.mu.Unlock()
	return !n.isCut(a, b)
}

// resetAll breaks a host's connections to other nodes, and loses what was on its way.
func (n *network) resetAll(h *host) {
	n.mu.Lock()
	defer n.mu.Unlock()
	for c := range n.conns {
		if c.local == h && c.remote.id != "" {
			c.other.inbox = nil
			c.end(errReset)
		}
	}
}

func (n *network) connect(a, b *host) (near, far *conn) {
	near = &conn{network: n, local: a, remote: b, wake: make(chan struct{}, 1)}
	far = &conn{network: n, local: b, remote: a, wake: make(chan struct{}, 1), other: near}
	near.other = far
	n.mu.Lock()
	defer n.mu.Unlock()
	n.conns[near], n.conns[far] = struct{}{}, struct{}{}
	return near, far
}

// conn is one end of a connection. It is both a net.Conn and a dht.Stream. Writes never block.
type conn struct {
	network       *network
	local, remote *host
	other         *conn
	wake          chan struct{}

	// The rest belongs to network.mu.
	inbox    []packet
	deadline time.Time
	closed   bool
}

// packet has data, or else says how the connection ended.
type packet struct {
	data []byte
	end  error
	due  time.Time
}

func (c *conn) signal() {
	select {
	case c.wake <- struct{}{}:
	default:
	}
}

// send needs network.mu.
func (c *conn) send(p packet) {
	p.due = time.Now().Add(time.Duration(c.local.delay.Load()))
	c.other.inbox = append(c.other.inbox, p)
	c.other.signal()
}

// end needs network.mu.
func (c *conn) end(how error) {
	if !c.closed {
		c.closed = true
		c.send(packet{end: how})
		c.signal()
		delete(c.network.conns, c)
	}
}

func (c *conn) Read(p []byte) (int, error) {
	for {
		n, wait, changed, err := c.tryRead(p)
		if n > 0 || err != nil {
			return n, err
		}
		timer := time.NewTimer(wait)
		select {
		case <-c.wake:
		case <-changed:
		case <-timer.C:
		}
		timer.Stop()
	}
}

func (c *conn) tryRead(p []byte) (n int, wait time.Duration, changed <-chan struct{}, _ error) {
	c.network.mu.Lock()
	defer c.network.mu.Unlock()
	if wait = time.Hour; !c.deadline.IsZero() {
		wait = time.Until(c.deadline)
	}
	switch {
	case c.closed:
		return 0, 0, nil, net.ErrClosed
	case wait <= 0:
		return 0, 0, nil, os.ErrDeadlineExceeded
	case len(c.inbox) == 0 || c.network.isCut(c.local, c.remote):
		return 0, wait, c.network.changed, nil
	case time.Now().Before(c.inbox[0].due):
		return 0, min(wait, time.Until(c.inbox[0].due)), c.network.changed, nil
	}
	next := &c.inbox[0]
	if next.end != nil {
		return 0, 0, nil, next.end
	}
	n = copy(p, next.data)
	if next.data = next.data[n:]; len(next.data) == 0 {
		c.inbox = c.inbox[1:]
	}
	c.local.heard[c.remote]++
	return n, 0, nil, nil
}

func (c *conn) Write(p []byte) (int, error) {
	c.network.mu.Lock()
	defer c.network.mu.Unlock()
	if c.closed {
		return 0, net.ErrClosed
	}
	if last := len(c.inbox) - 1; last >= 0 && c.inbox[last].end != nil && !time.Now().Before(c.inbox[last].due) && !c.network.isCut(c.local, c.remote) {
		return 0, errReset
	}
	if len(p) > 0 {
		c.send(packet{data: slices.Clone(p)})
	}
	return len(p), nil
}

func (c *conn) Close() error { return c.finish(io.EOF) }
func (c *conn) Reset() error { return c.finish(errReset) }

func (c *conn) finish(how error) error {
	c.network.mu.Lock()
	defer c.network.mu.Unlock()
	c.end(how)
	return nil
}

func (c *conn) SetReadDeadline(t time.Time) error {
	c.network.mu.Lock()
	defer c.network.mu.Unlock()
	c.deadline = t
	c.signal()
	return nil
}

func (c *conn) Heard() uint64 {
	c.network.mu.Lock()
	defer c.network.mu.Unlock()
	return c.local.heard[c.remote]
}

func (c *conn) SetDeadline(t time.Time) error    { return c.SetReadDeadline(t) }
func (c *conn) SetWriteDeadline(time.Time) error { return nil }
func (c *conn) Remote() dht.ID                   { return c.remote.id }
func (c *conn) LocalAddr() net.Addr              { return tcpAddr(c.local) }
func (c *conn) RemoteAddr() net.Addr             { return tcpAddr(c.remote) }

func tcpAddr(h *host) net.Addr { return net.TCPAddrFromAddrPort(netip.AddrPortFrom(h.addr, 80)) }
