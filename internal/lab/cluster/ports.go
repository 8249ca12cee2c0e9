package cluster

import (
	"fmt"
	"math/rand/v2"
	"net"
	"os"
	"strconv"
	"strings"
	"sync"
)

const (
	loopback = "127.0.0.1"
	// lowestPort keeps clear of most well-known services.
	lowestPort = 10_000
	// usualEphemeral is where Linux starts its ephemeral ports unless told
	// otherwise. macOS and Windows start higher.
	usualEphemeral = 32_768
)

// ports hands out each free port from low up to high once. They lie below the
// ephemeral range, where another node's outgoing connection could take one
// before its owner listens.
type ports struct {
	mu        sync.Mutex
	low, high int
	next      int
	left      int
}

func newPorts() *ports {
	setting, _ := os.ReadFile("/proc/sys/net/ipv4/ip_local_port_range") // Linux only
	return portsBetween(lowestPort, portCeiling(string(setting)))
}

// portsBetween starts at a port that no seed fixes, so that clusters started
// together rarely compete.
func portsBetween(low, high int) *ports {
	return &ports{low: low, high: high, next: low + rand.IntN(high-low), left: high - low}
}

// portCeiling returns the first ephemeral port. Where that leaves too little
// room below it, lost races are left to the retries.
func portCeiling(setting string) int {
	var first int
	if _, err := fmt.Sscan(setting, &first); err != nil || first < lowestPort+1000 {
		return usualEphemeral
	}
	return min(first, usualEphemeral)
}

// take returns a loopback address that was free a moment ago.
func (p *ports) take() (string, error) {
	p.mu.Lock()
	defer p.mu.Unlock()
	for p.left > 0 {
		addr := net.JoinHostPort(loopback, strconv.Itoa(p.next))
		p.left--
		if p.next++; p.next == p.high {
			p.next = p.low
		}
		if listener, err := net.Listen("tcp", addr); err == nil {
			return addr, listener.Close()
		}
	}
	return "", fmt.Errorf("no free port is left on %s from %d to %d", loopback, p.low, p.high-1)
}

// lostPort reports whether a node's last words say, as Unix or Windows puts
// it, that someone else took one of its ports.
func lostPort(log string) bool {
	return strings.Contains(log, "address already in use") || strings.Contains(log, "one usage of each socket address")
}
