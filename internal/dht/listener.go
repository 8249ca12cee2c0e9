package dht

import (
	"net"
	"sync"
	"sync/atomic"
	"time"
)

// sharedListener is one instance's use of the peer port. Close leaves the port
// bound, so that no other program can take it during a change of identity.
type sharedListener struct {
	*net.TCPListener
	accepting sync.Mutex
	closed    atomic.Bool
	closeOnce sync.Once
}

func (l *sharedListener) Accept() (net.Conn, error) {
	l.accepting.Lock()
	defer l.accepting.Unlock()
	if !l.closed.Load() {
		if conn, err := l.TCPListener.Accept(); err == nil || !l.closed.Load() {
			return conn, err
		}
	}
	return nil, net.ErrClosed
}

// Close interrupts an Accept and waits for it. Deadlines fail only on a closed port.
func (l *sharedListener) Close() error {
	l.closeOnce.Do(func() {
		l.closed.Store(true)
		_ = l.SetDeadline(time.Now())
		l.accepting.Lock()
		defer l.accepting.Unlock()
		_ = l.SetDeadline(time.Time{})
	})
	return nil
}
