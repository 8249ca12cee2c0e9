package origin

import (
	"net"
	"net/netip"
	"slices"
	"strings"
	"sync/atomic"
)

// Class says who may reach an address, and who may see what came from it.
type Class uint8

const (
	// Public is the same server for every node, so its responses are shared.
	Public Class = iota
	// Private may be another server elsewhere, so its responses stay on this node.
	Private
	// Machine is loopback or link-local: private, and for this machine's own clients alone.
	Machine
)

// Guard classifies addresses and says which may be dialled.
type Guard struct {
	// Proxies and Admin are this node's own listeners.
	Proxies []netip.AddrPort
	Admin   netip.AddrPort

	public atomic.Pointer[[]netip.Prefix]
}

// SetPublic lists the ranges to treat as public, whatever they are. It reports whether they differ from the last.
func (g *Guard) SetPublic(ranges []netip.Prefix) (changed bool) {
	old := g.public.Swap(&ranges)
	return old == nil || !slices.Equal(*old, ranges)
}

var (
	thisNetwork = netip.MustParsePrefix("0.0.0.0/8")     // dialling it reaches loopback
	sharedSpace = netip.MustParsePrefix("100.64.0.0/10") // carrier NAT and mesh VPNs
	siteLocal   = netip.MustParsePrefix("fec0::/10")
	reserved    = netip.MustParsePrefix("240.0.0.0/4")  // some clouds number private networks from it
	translated  = netip.MustParsePrefix("64:ff9b::/96") // NAT64 leads to the IPv4 address in the last four bytes
	// These answer for the machine that asks, as link-local metadata services do.
	metadata = []netip.Addr{netip.MustParseAddr("fd00:ec2::254"), netip.MustParseAddr("100.100.100.200"), netip.MustParseAddr("168.63.129.16")}
)

// Class returns the class of an address.
func (g *Guard) Class(addr netip.Addr) Class {
	addr = addr.Unmap().WithZone("")
	if translated.Contains(addr) {
		addr = netip.AddrFrom4([4]byte(addr.AsSlice()[12:]))
	}
	switch public := g.public.Load(); {
	case public != nil && slices.ContainsFunc(*public, func(p netip.Prefix) bool { return p.Contains(addr) }):
		return Public
	case !addr.IsValid(), addr.IsLoopback(), addr.IsLinkLocalUnicast(), addr.IsUnspecified(), addr.IsMulticast(), thisNetwork.Contains(addr), slices.Contains(metadata, addr):
		return Machine
	case addr.IsPrivate(), sharedSpace.Contains(addr), siteLocal.Contains(addr), reserved.Contains(addr):
		return Private
	}
	return Public
}

// Permits reports whether a client may have what comes from an address.
// local tells whether the client is on this machine.
func (g *Guard) Permits(addr netip.Addr, local bool) bool { return local || g.Class(addr) != Machine }

// check says why an address may not be dialled for a client, if so.
func (g *Guard) check(to netip.AddrPort, local bool) error {
	switch {
	case !g.Permits(to.Addr(), local), !local && reaches(to, g.Admin):
		return errDenied
	case slices.ContainsFunc(g.Proxies, func(proxy netip.AddrPort) bool { return reaches(to, proxy) }):
		return errLoop
	}
	return nil
}

// reaches reports whether dialling to ends at a listener of this machine.
func reaches(to, listener netip.AddrPort) bool {
	if to.Port() != listener.Port() {
		return false
	}
	addr, bound := to.Addr().Unmap().WithZone(""), listener.Addr().Unmap().WithZone("")
	if !bound.IsUnspecified() {
		return addr == bound || addr.IsUnspecified() && bound.IsLoopback()
	}
	if addr.IsLoopback() || addr.IsUnspecified() {
		return true
	}
	own, err := net.InterfaceAddrs()
	return err != nil || slices.ContainsFunc(own, func(a net.Addr) bool {
		network, ok := a.(*net.IPNet)
		return ok && network.IP.Equal(addr.AsSlice())
	})
}

// literal returns the address that a host is known to have without a resolver.
func literal(host string) (netip.Addr, bool) {
	if name := strings.TrimSuffix(host, "."); name == "localhost" || strings.HasSuffix(name, ".localhost") {
		return netip.AddrFrom4([4]byte{127, 0, 0, 1}), true
	}
	addr, err := netip.ParseAddr(host)
	return addr, err == nil
}
