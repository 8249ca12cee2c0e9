//go:build linux && !race

package rawtcp

import (
	"errors"
	"io"
	"net"
	"os"
	"sync"
	"syscall"
	"unsafe"

	"golang.org/x/sys/unix"
)

// Socket is safe for concurrent use. The connection's deadlines and Close apply to it.
// It uses the calls for sockets, which skip the checks that read and writev make on files.
type Socket struct {
	raw     syscall.RawConn
	in, out call
	message unix.Msghdr
	vector  [maxPieces]unix.Iovec
	each    counted
}

// counted is a read that also learns what is left to read. The end of the input counts as a byte.
type counted struct {
	message unix.Msghdr
	vector  unix.Iovec
	left    struct {
		unix.Cmsghdr
		bytes int32
	}
	asked bool
}

// call is one direction's system call, and what came of it. A closure would be allocated each time.
type call struct {
	sync.Mutex
	data  unsafe.Pointer
	third uintptr
	n     int
	errno syscall.Errno
	try   func(fd uintptr) (done bool)
}

func (c *call) prepare(trap uintptr) {
	c.try = func(fd uintptr) bool {
		n, _, errno := syscall.RawSyscall6(trap, fd, uintptr(c.data), c.third, 0, 0, 0)
		c.n, c.errno = int(n), errno
		return errno != syscall.EAGAIN
	}
}

// result words an error as the connection itself would.
func (c *call) result(op string, err error) (int, error) {
	switch {
	case err != nil:
		err = errors.Unwrap(err)
	case c.errno != 0:
		err = os.NewSyscallError(op, c.errno)
	default:
		return c.n, nil
	}
	return 0, &net.OpError{Op: op, Net: "tcp", Err: err}
}

// Of returns the connection's socket.
func Of(conn *net.TCPConn) *Socket {
	s := &Socket{}
	s.raw, _ = conn.SyscallConn() // fails only for a connection that was never made
	s.in.prepare(unix.SYS_RECVFROM)
	s.out.prepare(unix.SYS_SENDMSG)
	s.message.Iov = &s.vector[0]
	s.out.data, s.out.third = unsafe.Pointer(&s.message), unix.MSG_NOSIGNAL
	return s
}

func (s *Socket) Read(p []byte) (int, error) {
	if len(p) == 0 {
		return 0, nil
	}
	s.in.Lock()
	defer s.in.Unlock()
	s.in.data, s.in.third = unsafe.Pointer(&p[0]), uintptr(len(p))
	n, err := s.in.result("read", s.raw.Read(s.in.try))
	if s.in.data = nil; n == 0 && err == nil {
		return 0, io.EOF
	}
	return n, err
}

// ReadEach passes each read to take, until that reports false. The connection's
// Close waits for take, so take must not wait for Close.
//
// A read that has emptied the socket is followed by a wait, and not by the read
// that would fail. That spares a call, and lets the other connections have their turn.
func (s *Socket) ReadEach(p []byte, take func([]byte) bool) error {
	s.in.Lock()
	defer s.in.Unlock()
	e, ended := &s.each, false
	e.vector.Base, e.message.Iov, e.message.Control = &p[0], &e.vector, (*byte)(unsafe.Pointer(&e.left))
	e.vector.SetLen(len(p))
	e.message.SetIovlen(1)
	_, err := s.in.result("read", s.raw.Read(func(fd uintptr) bool {
		for {
			e.message.SetControllen(int(unsafe.Sizeof(e.left)))
			e.left.bytes = 1 // unless the kernel tells
			n, _, errno := syscall.RawSyscall(unix.SYS_RECVMSG, fd, uintptr(unsafe.Pointer(&e.message)), 0)
			if s.in.errno = errno; errno != 0 {
				return errno != syscall.EAGAIN
			}
			if ended = n == 0; ended || !take(p[:n]) {
				return true
			}
			if e.left.bytes == 0 {
				return false
			}
			if !e.asked {
				e.asked = true
				_ = unix.SetsockoptInt(int(fd), unix.IPPROTO_TCP, unix.TCP_INQ, 1) // without it, reads go on until one fails
			}
		}
	}))
	if e.vector.Base = nil; err == nil && ended {
		return io.EOF
	}
	return err
}

// writeSome writes from the start of at most maxPieces, and returns once any of it has left.
func (s *Socket) writeSome(pieces [][]byte) (int, error) {
	s.out.Lock()
	defer s.out.Unlock()
	defer clear(s.vector[:]) // an idle connection must not keep a body
	for i, piece := range pieces {
		s.vector[i].Base = unsafe.SliceData(piece)
		s.vector[i].SetLen(len(piece))
	}
	s.message.SetIovlen(len(pieces))
	return s.out.result("write", s.raw.Write(s.out.try))
}
