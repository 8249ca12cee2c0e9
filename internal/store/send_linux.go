package store

import (
	"errors"
	"net"
	"os"
	"runtime"
	"strconv"
	"syscall"
	"time"
	"unsafe"
)

const (
	// maxSend is how much of a file is sent between two looks at its seal.
	maxSend = 4 << 20
	// A sealed file up to this size is taken to be in the page cache still.
	maxCached = 128 << 20
)

// sendfile tells the scheduler only of a call that may wait for the disk, since it answers any long one with another thread.
func sendfile(socket uintptr, file int, at int64, count int, cached bool) (int, error) {
	if !cached || strconv.IntSize < 64 {
		return syscall.Sendfile(int(socket), file, &at, count)
	}
	n, _, errno := syscall.RawSyscall6(syscall.SYS_SENDFILE, socket, uintptr(file), uintptr(unsafe.Pointer(&at)), uintptr(count), 0, 0)
	if errno != 0 {
		return 0, errno
	}
	return int(n), nil
}

// fstat does not tell the scheduler either, as an open file's state is in memory.
func fstat(fd uintptr, info *syscall.Stat_t) error {
	if runtime.GOARCH != "amd64" && runtime.GOARCH != "arm64" { // where the kernel's layout may not be Go's
		return syscall.Fstat(int(fd), info)
	}
	if _, _, errno := syscall.RawSyscall(syscall.SYS_FSTAT, fd, uintptr(unsafe.Pointer(info)), 0); errno != 0 {
		return errno
	}
	return nil
}

func sealOf(file *os.File) (s seal) {
	raw, err := file.SyscallConn()
	if err != nil {
		return s
	}
	_ = raw.Control(func(fd uintptr) { // a closed file has no seal
		var info syscall.Stat_t
		if now := time.Now(); fstat(fd, &info) == nil {
			s = seal{size: info.Size, changed: time.Unix(info.Ctim.Unix()), at: now}
		}
	})
	return s
}

// sendSealed has the kernel send head and the body, for as long as the file
// keeps its seal and nothing fails. It returns what is left of head.
func (r *Reader) sendSealed(conn *net.TCPConn, head []byte, progress func()) ([]byte, error) {
	b := r.object.body
	b.mu.Lock()
	file, length := b.file, b.length
	b.mu.Unlock()
	socket, err := conn.SyscallConn()
	source := int(file.Fd()) // it stays open while this reader does
	var n int
	step := func(fd uintptr) (done bool) {
		var failure error
		switch {
		case len(head) > 0:
			n, failure = syscall.SendmsgN(int(fd), head, nil, nil, syscall.MSG_MORE|syscall.MSG_NOSIGNAL)
			head = head[max(n, 0):]
		case r.offset > 0 && !r.seal.same(sealOf(file)):
			n = 0
		default:
			n, failure = sendfile(fd, source, bodyOffset+r.offset, int(min(length-r.offset, maxSend)), length <= maxCached)
			r.offset += int64(max(n, 0))
		}
		return !errors.Is(failure, syscall.EAGAIN)
	}
	for err == nil && r.offset < length {
		if err = socket.Write(step); n <= 0 {
			break // an ordinary read or write will tell whose failure it is
		}
		progress()
	}
	return head, err
}
