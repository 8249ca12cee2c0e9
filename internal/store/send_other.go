//go:build !linux

package store

import (
	"net"
	"os"
)

// Only on Linux is a file sealed, and sent by the kernel.

func sealOf(*os.File) seal { return seal{} }

func (*Reader) sendSealed(_ *net.TCPConn, head []byte, _ func()) ([]byte, error) { return head, nil }
