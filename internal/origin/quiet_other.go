//go:build !unix

package origin

import "net"

// quiet cannot look into a socket on this system, and leaves it to net/http's reading.
func quiet(*net.TCPConn) bool { return true }
