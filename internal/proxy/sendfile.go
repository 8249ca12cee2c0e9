package proxy

import (
	"errors"
	"io"
	"math"
	"net"

	"github.com/pcache/pcache/internal/blob"
)

// sendFile sends head and then a verified body, and returns how much of the body has left. It calls
// progress whenever some has. If the file changes meanwhile, all of it is checked before the body can end.
func sendFile(conn *net.TCPConn, head []byte, body *blob.Reader, length int64, progress func()) (int64, error) {
	head, sent, err := sendUnchanged(conn, head, body, length, progress)
	if err != nil || sent == length {
		return sent, err
	}
	// What the kernel has taken may still be waiting in the file's own pages.
	if _, err := io.CopyN(io.Discard, body, sent); err != nil {
		return sent, err
	}
	if _, err = conn.Write(head); err != nil {
		return sent, err
	}
	for {
		next, err := body.Next(math.MaxInt)
		if errors.Is(err, io.EOF) {
			return sent, nil
		} else if err != nil {
			return sent, err
		}
		n, err := conn.Write(next)
		if sent += int64(n); err != nil {
			return sent, err
		}
		progress()
	}
}
