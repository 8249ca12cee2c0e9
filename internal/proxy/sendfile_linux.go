package proxy

import (
	"errors"
	"net"
	"syscall"

	"github.com/pcache/pcache/internal/blob"
)

// maxSend is how much of a file is sent between two checks that it is unchanged.
const maxSend = 4 << 20

// sendUnchanged has the kernel send head and body, for as long as the file is unchanged
// and nothing fails. It returns what is left of head, and how much of the body has left.
func sendUnchanged(conn *net.TCPConn, head []byte, body *blob.Reader, length int64, progress func()) (_ []byte, sent int64, _ error) {
	file, start := body.File()
	source := int(file.Fd()) // it stays open while the reader does
	var n int
	step := func(socket uintptr) (done bool) {
		var failure error
		switch {
		case len(head) > 0:
			n, failure = syscall.SendmsgN(int(socket), head, nil, nil, syscall.MSG_MORE|syscall.MSG_NOSIGNAL)
			head = head[max(n, 0):]
		case sent > 0 && !body.Unchanged():
			n = 0
		default:
			n, failure = syscall.Sendfile(int(socket), source, new(start+sent), int(min(length-sent, maxSend)))
			sent += int64(max(n, 0))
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
