package bench

import (
	"errors"
	"io"
	"net"
	"os"
	"os/exec"
	"syscall"

	"golang.org/x/sys/unix"
)

// pollMillis is how soon an idle generator notices an interruption.
const pollMillis = 100

// poller holds sockets, numbered from 0, outside Go's own poller, which would
// add a failed read and a goroutine's wakening to every request.
type poller struct {
	epoll   int
	sockets []int
	events  []unix.EpollEvent
	ready   []int
}

func newPoller() (*poller, error) {
	epoll, err := unix.EpollCreate1(unix.EPOLL_CLOEXEC)
	return &poller{epoll: epoll}, os.NewSyscallError("epoll_create1", err)
}

// adopt copies the socket, and leaves conn for the caller to close.
func (p *poller) adopt(conn *net.TCPConn) error {
	raw, err := conn.SyscallConn()
	if err != nil {
		return err
	}
	var socket int
	var dupErr error
	err = raw.Control(func(fd uintptr) { socket, dupErr = unix.FcntlInt(fd, unix.F_DUPFD_CLOEXEC, 0) })
	if err := errors.Join(err, dupErr); err != nil {
		return err
	}
	event := unix.EpollEvent{Events: unix.EPOLLIN, Fd: int32(len(p.sockets))}
	p.sockets, p.events = append(p.sockets, socket), append(p.events, event)
	return os.NewSyscallError("epoll_ctl", unix.EpollCtl(p.epoll, unix.EPOLL_CTL_ADD, socket, &event))
}

// wait returns the sockets that can be read, which may be none.
func (p *poller) wait() ([]int, error) {
	n, err := unix.EpollWait(p.epoll, p.events, pollMillis)
	if errors.Is(err, unix.EINTR) {
		return nil, nil
	}
	p.ready = p.ready[:0]
	for i := range n {
		p.ready = append(p.ready, int(p.events[i].Fd))
	}
	return p.ready, os.NewSyscallError("epoll_wait", err)
}

func (p *poller) read(i int, buffer []byte) (int, error) {
	n, err := unix.Read(p.sockets[i], buffer)
	switch {
	case n == 0:
		return 0, errors.New("the proxy closed the connection")
	case errors.Is(err, unix.EAGAIN):
		return 0, nil
	}
	return n, os.NewSyscallError("read", err)
}

// write never has to wait, since a request is small and its socket is empty.
func (p *poller) write(i int, request []byte) error {
	n, err := unix.Write(p.sockets[i], request)
	if err == nil && n < len(request) {
		return io.ErrShortWrite
	}
	return os.NewSyscallError("write", err)
}

func (p *poller) close() {
	for _, fd := range append(p.sockets, p.epoll) {
		_ = unix.Close(fd)
	}
}

// dropRoot has cmd run as nobody, who gets its folder. Left to itself, each
// peer would pick a user of its own, and then outlive a killed lab.
func dropRoot(cmd *exec.Cmd) error {
	const nobody = 65534
	if os.Geteuid() != 0 {
		return nil
	}
	cmd.SysProcAttr.Credential = &syscall.Credential{Uid: nobody, Gid: nobody}
	return os.Chown(cmd.Dir, nobody, nobody)
}
