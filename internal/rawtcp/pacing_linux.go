package rawtcp

import (
	"net"

	"golang.org/x/sys/unix"
)

// UnpaceLoopback gives a listener on loopback, where nothing can be congested, the plainest
// congestion control. One that paces, as BBR does, would set a timer for each packet.
func UnpaceLoopback(l *net.TCPListener) {
	if raw, err := l.SyscallConn(); err == nil && l.Addr().(*net.TCPAddr).IP.IsLoopback() {
		// Every kernel has Reno. If it is forbidden, that costs only speed.
		_ = raw.Control(func(fd uintptr) { _ = unix.SetsockoptString(int(fd), unix.IPPROTO_TCP, unix.TCP_CONGESTION, "reno") })
	}
}
