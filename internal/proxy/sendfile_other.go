//go:build !linux

package proxy

import (
	"net"

	"github.com/pcache/pcache/internal/blob"
)

// sendUnchanged leaves everything to ordinary writes on this system.
func sendUnchanged(_ *net.TCPConn, head []byte, _ *blob.Reader, _ int64, _ func()) ([]byte, int64, error) {
	return head, 0, nil
}
