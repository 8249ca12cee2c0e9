//go:build !linux

package rawtcp

import "net"

// Unpace has nothing to do on this system.
func Unpace(*net.TCPConn) {}
