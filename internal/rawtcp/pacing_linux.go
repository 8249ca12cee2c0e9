package rawtcp

import (
	"net"

	"golang.org/x/sys/unix"
)

// Unpace is for a connection within this machine, where nothing can be
// congested. A system that paces its packets, as BBR does, would set a timer for each.
func Unpace(conn *net.TCPConn) {
	if raw, err := conn.SyscallConn(); err == nil {
		// Every kernel has Reno. If it is forbidden, that costs only speed.
		_ = raw.Control(func(fd uintptr) { _ = unix.SetsockoptString(int(fd), unix.IPPROTO_TCP, unix.TCP_CONGESTION, "reno") })
	}
}
