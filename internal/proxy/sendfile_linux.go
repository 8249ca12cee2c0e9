package proxy

import (
	"errors"
	"net"
	"syscall"

	"github.com/pcache/pcache/internal/blob"
)

const (
	// maxSend is how much of a file is sent between two checks that it is unchanged.
	maxSend = 4 << 20
	// The last tailSize bytes leave only right after a check.
	tailSize = 64 << 10
)

// sendUnchanged has the kernel send head and body, for as long as the file is unchanged
// and nothing fails. It returns what is left of head, and how much of the body has left.
func sendUnchanged(conn *net.TCPConn, head []byte, body *blob.Reader, length int64, progress func()) (_ []byte, sent int64, _ error) {
	file, start := body.File()
	source := int(file.Fd()) // it stays open while the reader does
	var n int
	// The body has just been checked. Up to unchecked may leave without another check.
	unchecked := min(length, maxSend)
	step := func(socket uintptr) (done bool) {
		var failure error
		switch {
		case len(head) > 0:
			n, failure = syscall.SendmsgN(int(socket), head, nil, nil, syscall.MSG_MORE|syscall.MSG_NOSIGNAL)
			head = head[max(n, 0):]
		case sent >= unchecked && !body.Unchanged():
			n = 0
		default:
			if sent >= unchecked {
				unchecked = min(length, sent+maxSend)
			}
			n, failure = syscall.Sendfile(int(socket), source, new(start+sent), int(unchecked-sent))
			sent, unchecked = sent+int64(max(n, 0)), min(unchecked, length-tailSize)
		}
		return !errors.Is(failure, syscall.EAGAIN)
	}
	socket, err := conn.SyscallConn()
	for err == nil && sent < length {
		if err = socket.Write(step); n <= 0 {
			break // an ordinary read or write will tell whose failure it is
		}
		progress()
	}
	return head, sent, err
}
