//go:build !linux

package rawtcp

import "net"

// UnpaceLoopback has nothing to do on this system.
func UnpaceLoopback(*net.TCPListener) {}
