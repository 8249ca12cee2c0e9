package dht

import (
	"fmt"
	"net"
	"net/netip"
	"slices"
	"strconv"
	"strings"

	ma "github.com/multiformats/go-multiaddr"
	manet "github.com/multiformats/go-multiaddr/net"
)

// maxHostBytes is the longest name that DNS allows.
const maxHostBytes = 253

// toMultiaddr checks that address is a host:port that another node could dial.
func toMultiaddr(address string) (ma.Multiaddr, error) {
	if len(address) > maxHostBytes+len(":65535") {
		return nil, fmt.Errorf("address of %d bytes is too long", len(address))
	}
	host, port, err := net.SplitHostPort(address)
	if err != nil {
		return nil, fmt.Errorf("%q is not host:port", address)
	}
	if n, err := strconv.ParseUint(port, 10, 16); err != nil || n == 0 {
		return nil, fmt.Errorf("%q needs a port from 1 to 65535", address)
	}
	kind := "dns"
	ip, err := netip.ParseAddr(host)
	switch ip = ip.Unmap(); {
	case err != nil && isHostName(host):
	case err != nil, ip.IsUnspecified(), ip.IsMulticast(), ip.Zone() != "":
		return nil, fmt.Errorf("%q needs a host that other nodes can dial", address)
	case ip.Is4():
		kind, host = "ip4", ip.String()
	default:
		kind = "ip6"
	}
	return ma.NewMultiaddr("/" + kind + "/" + host + "/tcp/" + port)
}

func isHostName(host string) bool {
	const allowed = "abcdefghijklmnopqrstuvwxyzABCDEFGHIJKLMNOPQRSTUVWXYZ0123456789-._"
	return host != "" && strings.Trim(host, allowed) == ""
}

// toMultiaddrs converts the addresses that are sound.
func toMultiaddrs(addresses []string) []ma.Multiaddr {
	var out []ma.Multiaddr
	for _, address := range addresses {
		if addr, err := toMultiaddr(address); err == nil {
			out = append(out, addr)
		}
	}
	return out
}

// fromMultiaddrs converts the addresses that are sound.
func fromMultiaddrs(addrs []ma.Multiaddr) []string {
	var out []string
	for _, addr := range addrs {
		if _, address, err := manet.DialArgs(addr); err == nil {
			if _, err := toMultiaddr(address); err == nil {
				out = append(out, address)
			}
		}
	}
	return out
}

// listen binds address for this node alone: without SO_REUSEPORT, a second
// node on the same port fails instead of taking half of the connections.
func listen(address string) (*net.TCPListener, error) {
	host, _, err := net.SplitHostPort(address)
	if err != nil {
		return nil, fmt.Errorf("peer address %q is not host:port", address)
	}
	network := "tcp"
	if ip, err := netip.ParseAddr(host); err == nil && ip.Is4() {
		network = "tcp4" // or else 0.0.0.0 would take IPv6 too
	}
	listener, err := net.Listen(network, address)
	if err != nil {
		return nil, fmt.Errorf("cannot open the peer port: %w", err)
	}
	return listener.(*net.TCPListener), nil
}

// addrPort returns the zero value for an address that is not TCP's.
func addrPort(addr net.Addr) netip.AddrPort {
	tcp, ok := addr.(*net.TCPAddr)
	if !ok {
		return netip.AddrPort{}
	}
	return netip.AddrPortFrom(tcp.AddrPort().Addr().Unmap(), tcp.AddrPort().Port())
}

// interfaceIPs lists this machine's addresses, or none if it cannot.
func interfaceIPs() []netip.Addr {
	addrs, _ := net.InterfaceAddrs()
	var ips []netip.Addr
	for _, addr := range addrs {
		if prefix, err := netip.ParsePrefix(addr.String()); err == nil {
			ips = append(ips, prefix.Addr())
		}
	}
	return ips
}

// reachableAt returns what to tell members about a listener on a machine with
// these addresses, the first of them preferred. Loopback is a last resort,
// since a remote member would dial itself.
func reachableAt(bound netip.AddrPort, ips []netip.Addr) []string {
	if !bound.Addr().IsUnspecified() {
		return []string{netip.AddrPortFrom(bound.Addr().WithZone(""), bound.Port()).String()}
	}
	var addrs []string
	for _, ip := range ips {
		if !ip.IsGlobalUnicast() || ip.Is6() && bound.Addr().Is4() {
			continue
		}
		addr := netip.AddrPortFrom(ip, bound.Port()).String()
		if len(addrs) < maxAddrs && !slices.Contains(addrs, addr) {
			addrs = append(addrs, addr)
		}
	}
	if len(addrs) == 0 {
		return []string{fmt.Sprintf("127.0.0.1:%d", bound.Port())}
	}
	return addrs
}

// ownAddrs returns the addresses to tell a member that sees this node as
// local. That one goes first, in case the machine has more than fit.
func (o *instance) ownAddrs(local netip.Addr) []string {
	if o.cfg.Advertise != "" {
		return []string{o.cfg.Advertise}
	}
	return reachableAt(addrPort(o.listener.Addr()), append([]netip.Addr{local}, *o.ips.Load()...))
}

// readInterfaces notes the machine's addresses, which change as a laptop moves.
func (o *instance) readInterfaces() {
	var ips []netip.Addr
	if addrPort(o.listener.Addr()).Addr().IsUnspecified() {
		ips = interfaceIPs()
		slices.SortStableFunc(ips, func(a, b netip.Addr) int { return a.BitLen() - b.BitLen() })
	}
	o.ips.Store(&ips)
	self := contactAt(o.id, o.ownAddrs(netip.Addr{})...)
	o.self.Store(&self)
}
