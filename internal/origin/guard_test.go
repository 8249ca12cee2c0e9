package origin

import (
	"errors"
	"net/netip"
	"testing"
)

func TestGuardClass(t *testing.T) {
	var g Guard
	g.SetPublic([]netip.Prefix{netip.MustParsePrefix("10.9.0.0/16"), netip.MustParsePrefix("127.0.0.9/32")})
	for want, addresses := range map[Class][]string{
		Public:  {"192.0.2.1", "2001:db8::1", "172.32.0.1", "10.9.1.1", "::ffff:10.9.1.1", "127.0.0.9"},
		Private: {"10.0.0.1", "172.16.0.1", "192.168.1.1", "100.64.0.1", "fd00::1", "fec0::1", "::ffff:10.0.0.1", "64:ff9b::10.0.0.1", "240.0.0.1"},
		Machine: {"127.0.0.1", "::1", "::ffff:127.0.0.1", "0.0.0.0", "0.1.2.3", "::", "169.254.1.1", "fe80::1%eth0", "224.0.0.1", "fd00:ec2::254"},
	} {
		for _, text := range addresses {
			addr := netip.MustParseAddr(text)
			if got := g.Class(addr); got != want || !g.Permits(addr, true) || g.Permits(addr, false) != (want != Machine) {
				t.Errorf("%s: class %d, want %d; open to other machines: %t", text, got, want, g.Permits(addr, false))
			}
		}
	}
	if g.Class(netip.Addr{}) != Machine {
		t.Error("an unknown address is not of the strictest class")
	}
}

func TestGuardCheck(t *testing.T) {
	g := Guard{
		Proxies: []netip.AddrPort{netip.MustParseAddrPort("[::]:3128"), netip.MustParseAddrPort("127.0.0.5:8080")},
		Admin:   netip.MustParseAddrPort("127.0.0.1:9128"),
	}
	g.SetPublic([]netip.Prefix{netip.MustParsePrefix("127.0.0.0/24")})
	for _, c := range []struct {
		to            string
		local, remote error
	}{
		{"127.0.0.1:80", nil, nil},
		{"127.0.1.1:80", nil, errDenied},
		{"127.0.0.1:9128", nil, errDenied},
		{"[::ffff:127.0.0.1]:9128", nil, errDenied},
		{"127.0.0.2:9128", nil, nil},
		{"127.0.0.2:3128", errLoop, errLoop},
		{"127.0.0.5:8080", errLoop, errLoop},
		{"127.0.0.6:8080", nil, nil},
		{"0.0.0.0:3128", errLoop, errDenied},
		{"[2001:db8::1]:3128", nil, nil},
	} {
		to := netip.MustParseAddrPort(c.to)
		if local, remote := g.check(to, true), g.check(to, false); !errors.Is(local, c.local) || !errors.Is(remote, c.remote) {
			t.Errorf("%s: got %v for this machine, %v for another", c.to, local, remote)
		}
	}
}

func TestLiteral(t *testing.T) {
	for host, known := range map[string]bool{"localhost": true, "a.localhost.": true, "::1": true, "localhost.example": false} {
		if addr, ok := literal(host); ok != known || addr.IsLoopback() != known {
			t.Errorf("%s: got %v, %t", host, addr, ok)
		}
	}
}
