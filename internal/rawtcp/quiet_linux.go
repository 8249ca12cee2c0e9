package rawtcp

import (
	"syscall"
	"unsafe"

	"golang.org/x/sys/unix"
)

// CanPeek says that Quiet works on this system.
const CanPeek = true

// Quiet reports whether the connection is open, and has nothing to read.
func (s *Socket) Quiet() bool {
	var errno syscall.Errno
	err := s.raw.Control(func(fd uintptr) {
		var first byte
		_, _, errno = syscall.RawSyscall6(unix.SYS_RECVFROM, fd, uintptr(unsafe.Pointer(&first)), 1, unix.MSG_PEEK, 0, 0)
	})
	return err == nil && errno == syscall.EAGAIN
}
