package trace

import (
	"net"
	"regexp"
	"strconv"
	"strings"
)

// maxTunnelHosts bounds the hosts that are told apart. Further ones count only in the total.
const maxTunnelHosts = 1_000_000

// Traffic is a number of tunnels and their bytes.
type Traffic struct {
	Count int   `json:"count"`
	Bytes int64 `json:"bytes"`
}

// Tunnels is a log's granted CONNECT requests.
type Tunnels struct {
	Traffic
	// Hosts holds those that may be HTTPS, by host.
	Hosts map[string]Traffic
}

// hostPattern admits nothing that means something to a terminal or a shell.
var hostPattern = regexp.MustCompile(`^[a-z0-9_.:-]{1,253}$`)

func (t *Tunnels) add(hostPort string, size int64) {
	t.Traffic = Traffic{t.Count + 1, t.Bytes + size}
	host, port, err := net.SplitHostPort(hostPort)
	if err != nil { // some proxies log no port
		host, port = hostPort, "443"
	}
	host = strings.TrimSuffix(strings.ToLower(host), ".")
	// The other well-known ports are those of SSH, mail and the like.
	const https, wellKnown = 443, 1024
	if number, _ := strconv.Atoi(port); number != https && number < wellKnown || !hostPattern.MatchString(host) {
		return
	}
	if t.Hosts == nil {
		t.Hosts = map[string]Traffic{}
	}
	if sum, known := t.Hosts[host]; known || len(t.Hosts) < maxTunnelHosts {
		t.Hosts[host] = Traffic{sum.Count + 1, sum.Bytes + size}
	}
}
