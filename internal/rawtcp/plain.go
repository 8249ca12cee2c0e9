//go:build !linux || race

package rawtcp

import (
	"net"
	"syscall"
)

// Socket makes the ordinary calls on other systems, and under the race
// detector, which learns from them that a read follows a write.
type Socket struct {
	conn *net.TCPConn
	raw  syscall.RawConn
}

// Of returns the connection's socket.
func Of(conn *net.TCPConn) *Socket {
	raw, _ := conn.SyscallConn() // fails only for a connection that was never made
	return &Socket{conn, raw}
}

func (s *Socket) Read(p []byte) (int, error) { return s.conn.Read(p) }

// ReadEach passes each read to take, until that reports false.
func (s *Socket) ReadEach(p []byte, take func([]byte) bool) error {
	for {
		if n, err := s.Read(p); err != nil || !take(p[:n]) {
			return err
		}
	}
}

// writeSome writes at most maxPieces.
func (s *Socket) writeSome(pieces [][]byte) (int, error) {
	n, err := new(append(net.Buffers{}, pieces...)).WriteTo(s.conn)
	return int(n), err
}
