package proxy

import (
	"net"
	"net/netip"
	"sync"
)

var pretended sync.Map

func init() {
	actual := clientAddr
	clientAddr = func(conn net.Conn) netip.Addr {
		if addr, ok := pretended.Load(conn.LocalAddr().String()); ok {
			return addr.(netip.Addr)
		}
		return actual(conn)
	}
}

// Pretend makes a proxy's new connections seem to come from client, until undo is called.
func Pretend(proxy netip.AddrPort, client string) (undo func()) {
	pretended.Store(proxy.String(), netip.MustParseAddr(client))
	return func() { pretended.Delete(proxy.String()) }
}
