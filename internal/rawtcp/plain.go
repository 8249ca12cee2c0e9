//go:build !linux || race

package rawtcp

import "net"

// Socket makes the ordinary calls on other systems, and under the race
// detector, which learns from them that a read follows a write.
type Socket struct{ *net.TCPConn }

// Of returns the connection's socket.
func Of(conn *net.TCPConn) *Socket { return &Socket{conn} }

// writeSome writes at most maxPieces.
func (s *Socket) writeSome(pieces [][]byte) (int, error) {
	n, err := new(append(net.Buffers{}, pieces...)).WriteTo(s.TCPConn)
	return int(n), err
}
