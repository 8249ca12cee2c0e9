// Package rawtcp reads and writes a TCP connection without telling Go's
// scheduler. Such calls never block, and telling it wakes its other threads,
// which costs more than a small hit does.
package rawtcp

import "net"

// maxPieces is how many pieces of memory go into one write.
const maxPieces = 5

func (s *Socket) Write(p []byte) (int, error) {
	n, err := s.WriteAll([][]byte{p}, func() {})
	return int(n), err
}

// WriteAll writes pieces, which it changes, and calls progress before each further try.
func (s *Socket) WriteAll(pieces [][]byte, progress func()) (sent int64, _ error) {
	for {
		n, err := s.writeSome(pieces[:min(len(pieces), maxPieces)])
		for sent += int64(n); len(pieces) > 0 && n >= len(pieces[0]); pieces = pieces[1:] {
			n -= len(pieces[0])
		}
		if err != nil || len(pieces) == 0 {
			return sent, err
		}
		pieces[0] = pieces[0][n:]
		progress()
	}
}

// Conn is a connection that reads and writes through its Socket.
type Conn struct {
	net.Conn
	socket *Socket
}

// Wrap returns a connection as a Conn.
func Wrap(conn *net.TCPConn) *Conn { return &Conn{conn, Of(conn)} }

func (c *Conn) Read(p []byte) (int, error)  { return c.socket.Read(p) }
func (c *Conn) Write(p []byte) (int, error) { return c.socket.Write(p) }
