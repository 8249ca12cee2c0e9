package cluster

import (
	"net"
	"net/netip"
	"testing"
)

func TestPortCeiling(t *testing.T) {
	for setting, want := range map[string]int{
		"32768\t60999\n": 32768,
		"20000\t60999\n": 20000,
		"49152\t65535\n": 32768,
		"1024\t65535\n":  32768,
		"":               32768,
	} {
		if got := portCeiling(setting); got != want {
			t.Errorf("%q: got %d, want %d", setting, got, want)
		}
	}
}

func TestPortsAreDistinctAndWrapAround(t *testing.T) {
	p := newPorts()
	p.next = p.high - 5
	seen := map[string]bool{}
	for range 50 {
		addr, err := p.take()
		if err != nil {
			t.Fatal(err)
		}
		if port := int(netip.MustParseAddrPort(addr).Port()); seen[addr] || port < p.low || port >= p.high {
			t.Fatalf("%s is repeated or out of range", addr)
		}
		seen[addr] = true
	}
}

func TestBusyPortIsPassedOverAndRecognised(t *testing.T) {
	busy, err := net.Listen("tcp", loopback+":0")
	if err != nil {
		t.Fatal(err)
	}
	defer func() { _ = busy.Close() }()
	port := busy.Addr().(*net.TCPAddr).Port
	if addr, err := portsBetween(port, port+1).take(); err == nil {
		t.Errorf("handed out %s", addr)
	}
	if _, err := net.Listen("tcp", busy.Addr().String()); err == nil || !lostPort(err.Error()) {
		t.Errorf("%v is not seen as a lost port", err)
	}
	if lostPort("unknown flag --polcy") {
		t.Error("a bad flag is seen as a lost port")
	}
}
