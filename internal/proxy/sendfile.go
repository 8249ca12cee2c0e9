package proxy

import (
	"errors"
	"io"
	"math"
	"net"

	"github.com/pcache/pcache/internal/blob"
)

// writeAll writes pieces, which it changes, in few system calls. It calls progress whenever some have left.
func (c *clientConn) writeAll(pieces [][]byte, progress func()) (sent int64, err error) {
	if c.outer == nil {
		return c.socket.WriteAll(pieces, progress)
	}
	err = c.outer.batch(func() error {
		sent, err = new(net.Buffers(pieces)).WriteTo(c.halfCloser)
		return err
	})
	return sent, err
}

// sendFile sends head and then a verified body, and returns how much of the body has left. It calls
// progress whenever some has. If the file changes meanwhile, all of it is checked before the body can end.
func (c *clientConn) sendFile(head []byte, body *blob.Reader, length int64, progress func()) (sent int64, err error) {
	if c.outer != nil {
		err = c.outer.batch(func() error {
			sent, err = c.copyFile(head, body)
			return err
		})
		return sent, err
	}
	if head, sent, err = sendUnchanged(c.halfCloser.(*net.TCPConn), head, body, length, progress); err != nil || sent == length {
		return sent, err
	}
	// What the kernel has taken may still be waiting in the file's own pages.
	if _, err := io.CopyN(io.Discard, body, sent); err != nil {
		return sent, err
	}
	rest, err := c.copyFile(head, body)
	return sent + rest, err
}

// copyFile sends head, and then reads, checks and sends the rest of a body.
func (c *clientConn) copyFile(head []byte, body *blob.Reader) (sent int64, err error) {
	for _, err = c.Write(head); err == nil; {
		var next []byte
		if next, err = body.Next(math.MaxInt); errors.Is(err, io.EOF) {
			return sent, nil
		} else if err == nil {
			var n int
			n, err = c.Write(next)
			sent += int64(n)
		}
	}
	return sent, err
}
