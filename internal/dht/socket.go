package dht

import (
	"bytes"
	"net"
	"runtime"
	"sync"
	"sync/atomic"
	"time"

	"github.com/libp2p/go-libp2p/core/network"
	ma "github.com/multiformats/go-multiaddr"
	manet "github.com/multiformats/go-multiaddr/net"
)

const (
	// maxGathered is the size at which a write sends what has gathered, rather than wait for more.
	maxGathered = 128 << 10
	// lastWriteWait is how long a closing socket tries to send that.
	lastWriteWait = 10 * time.Millisecond
)

var gatherBuffers = sync.Pool{New: func() any { return new(bytes.Buffer) }}

// socket is a connection before encryption. yamux writes each frame by itself,
// and TLS each 16 KiB, so writes gather here while other goroutines have work.
type socket struct {
	net.Conn
	remoteAddr ma.Multiaddr
	remote     Contact // as it introduced itself in admission
	session    session
	// secret is the one that both ends have last proved, or that a dialer is about to offer.
	secret atomic.Pointer[Secret]
	reads  atomic.Uint64

	// mu is held while sending, so that a full connection holds up its writer.
	mu       sync.Mutex
	gathered *bytes.Buffer // nil if there is nothing
	due      bool          // sendSoon is under way
	failure  error
}

type socketKey struct{}

func newSocket(conn net.Conn, remoteAddr ma.Multiaddr) *socket {
	s := &socket{Conn: conn, remoteAddr: remoteAddr}
	if tcp, ok := conn.(*net.TCPConn); ok {
		_ = tcp.SetKeepAlive(false) // yamux has its own
	}
	return s
}

func (s *socket) Read(p []byte) (int, error) {
	n, err := s.Conn.Read(p)
	s.reads.Add(1)
	return n, err
}

func (s *socket) Write(p []byte) (int, error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.gathered == nil {
		s.gathered, _ = gatherBuffers.Get().(*bytes.Buffer)
	}
	if s.gathered.Write(p); s.gathered.Len() >= maxGathered || s.failure != nil {
		s.send()
	} else if !s.due {
		s.due = true
		go s.sendSoon()
	}
	if s.failure != nil {
		return 0, s.failure
	}
	return len(p), nil
}

func (s *socket) sendSoon() {
	runtime.Gosched()
	s.mu.Lock()
	defer s.mu.Unlock()
	s.due = false
	s.send()
}

// send needs s.mu. A failure closes the connection, as there may be no further write to hear of it.
func (s *socket) send() {
	if s.gathered == nil {
		return
	}
	if s.failure == nil {
		if _, s.failure = s.Conn.Write(s.gathered.Bytes()); s.failure != nil {
			_ = s.Conn.Close()
		}
	}
	s.gathered.Reset()
	gatherBuffers.Put(s.gathered)
	s.gathered = nil
}

func (s *socket) Close() error {
	_ = s.SetWriteDeadline(time.Now().Add(lastWriteWait)) // a closed connection fails the write
	s.mu.Lock()
	defer s.mu.Unlock()
	s.send()
	return s.Conn.Close()
}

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
