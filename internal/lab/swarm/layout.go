package swarm

import (
	"fmt"
	"net/netip"
	"strings"
	"time"
)

const (
	// subnet exists only inside the namespaces, which have no route out of it.
	subnet       = "10.77.0.0/24"
	originNumber = 254
	// device is every machine's end of its link.
	device = "eth0"

	// queueTime is how long a packet may wait for a full link before it is dropped.
	queueTime = 50 * time.Millisecond
	// An idle link saves up burstTime's worth of bytes. With much less, a busy
	// machine's late timers would keep the link below its rate.
	burstTime = 10 * time.Millisecond
	minBurst  = 16 << 10
)

// machine is a host or the origin.
type machine struct {
	name      string // also that of its port on the bridge
	namespace string
	number    byte // the last byte of its addresses
	rate      Rate
	slow      bool
}

func (m machine) ip() netip.Addr {
	ip := netip.MustParsePrefix(subnet).Addr().As4()
	ip[3] = m.number
	return netip.AddrFrom4(ip)
}

func (m machine) address(port uint16) string { return netip.AddrPortFrom(m.ip(), port).String() }

func (m machine) mac() string { return fmt.Sprintf("02:00:00:00:00:%02x", m.number) }

// layout is the plan of a network.
type layout struct {
	bridge string // the bridge's namespace
	origin machine
	hosts  []machine // the fast ones first
}

// newLayout begins every namespace's name with prefix.
func newLayout(cfg Config, prefix string) layout {
	l := layout{
		bridge: prefix + "bridge",
		origin: machine{name: "origin", namespace: prefix + "origin", number: originNumber, rate: cfg.OriginRate},
	}
	for i := range cfg.Hosts + cfg.SlowHosts {
		name := fmt.Sprint("host-", i+1)
		host := machine{name: name, namespace: prefix + name, number: byte(i + 1), rate: cfg.Rate}
		if i >= cfg.Hosts {
			host.rate, host.slow = cfg.SlowRate, true
		}
		l.hosts = append(l.hosts, host)
	}
	return l
}

func (l layout) machines() []machine { return append([]machine{l.origin}, l.hosts...) }

// batch is a list of commands for ip or tc to run in a namespace.
type batch struct {
	program, namespace string
	commands           []string
}

// batches returns what turns empty namespaces into the network.
func (l layout) batches() []batch {
	bridge := []string{"link add name br0 up type bridge"}
	var downlinks []string
	var ends []batch
	for _, m := range l.machines() {
		bridge = append(bridge,
			fmt.Sprintf("link add name %s type veth peer name %s address %s netns %s", m.name, device, m.mac(), m.namespace),
			fmt.Sprintf("link set dev %s master br0 up", m.name))
		// A queue shapes only what leaves a device, so each end of a link has one.
		downlinks = append(downlinks, shape(m.name, m.rate))
		ends = append(ends, batch{"ip", m.namespace, l.configure(m)}, batch{"tc", m.namespace, []string{shape(device, m.rate)}})
	}
	return append([]batch{{"ip", l.bridge, bridge}, {"tc", l.bridge, downlinks}}, ends...)
}

func (l layout) configure(m machine) []string {
	commands := []string{
		"link set dev lo up",
		fmt.Sprintf("address add %s/%d dev %s", m.ip(), netip.MustParsePrefix(subnet).Bits(), device),
		fmt.Sprintf("link set dev %s up", device),
	}
	// All namespaces share one ARP table, which about 32 hosts would fill. Permanent entries do not count.
	for _, other := range l.machines() {
		if other != m {
			commands = append(commands, fmt.Sprintf("neighbour add %s lladdr %s dev %s nud permanent", other.ip(), other.mac(), device))
		}
	}
	return commands
}

func shape(device string, rate Rate) string {
	burst := max(rate.bytesPerSecond()*burstTime.Seconds(), minBurst)
	return fmt.Sprintf("qdisc add dev %s root tbf rate %.0fbit burst %.0f latency %v", device, rate*1e6, burst, queueTime)
}

func (b batch) input() string { return strings.Join(b.commands, "\n") + "\n" }
