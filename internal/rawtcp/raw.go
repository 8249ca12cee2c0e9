//go:build linux && !race

package rawtcp

import (
	"io"
	"net"
	"os"
	"syscall"
	"unsafe"

	"golang.org/x/sys/unix"
)

// Socket is for one goroutine at a time. The connection's deadlines and Close apply to it.
// It uses the calls for sockets, which skip the checks that read and writev make on files.
type Socket struct {
	raw syscall.RawConn
	// The call that try makes, and what came of it. A closure would be allocated each time.
	trap, third uintptr
	data        unsafe.Pointer
	n           int
	errno       syscall.Errno
	try         func(fd uintptr) (done bool)
	message     unix.Msghdr
	vector      [maxPieces]unix.Iovec
}

// Of returns the connection's socket.
func Of(conn *net.TCPConn) *Socket {
	s := &Socket{}
	s.raw, _ = conn.SyscallConn() // fails only for a connection that was never made
	s.try = func(fd uintptr) bool {
		n, _, errno := syscall.RawSyscall6(s.trap, fd, uintptr(s.data), s.third, 0, 0, 0)
		s.n, s.errno = int(n), errno
		return errno != syscall.EAGAIN
	}
	return s
}

func (s *Socket) Read(p []byte) (int, error) {
	if len(p) == 0 {
		return 0, nil
	}
	s.trap, s.data, s.third = unix.SYS_RECVFROM, unsafe.Pointer(&p[0]), uintptr(len(p))
	n, err := s.result("read", s.raw.Read(s.try))
	if n == 0 && err == nil {
		return 0, io.EOF
	}
	return n, err
}

func (s *Socket) Write(p []byte) (int, error) {
	n, err := s.WriteAll([][]byte{p}, func() {})
	return int(n), err
}

// writeSome writes from the start of at most maxPieces, and returns once any of it has left.
func (s *Socket) writeSome(pieces [][]byte) (int, error) {
	defer clear(s.vector[:]) // an idle connection must not keep a body
	for i, piece := range pieces {
		s.vector[i].Base = unsafe.SliceData(piece)
		s.vector[i].SetLen(len(piece))
	}
	s.message.Iov = &s.vector[0]
	s.message.SetIovlen(len(pieces))
	s.trap, s.data, s.third = unix.SYS_SENDMSG, unsafe.Pointer(&s.message), unix.MSG_NOSIGNAL
	return s.result("write", s.raw.Write(s.try))
}

func (s *Socket) result(op string, err error) (int, error) {
	if err == nil && s.errno != 0 {
		err = os.NewSyscallError(op, s.errno)
	}
	if err != nil {
		return 0, err
	}
	return s.n, nil
}
