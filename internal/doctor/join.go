package doctor

import (
	"context"
	"errors"
	"net"
	"net/netip"
	"slices"
	"sync"

	"github.com/pcache/pcache/internal/dht"
)

// maxProbed is how many of a name's addresses are tried.
const maxProbed = 8

func (e *exam) checkJoins(ctx context.Context) []Finding {
	findings := slices.Concat(each(e.Node.Join, func(address string) []Finding { return e.checkJoin(ctx, address) })...)
	if e.Node.Secrets != nil && len(e.Node.Join) == 0 {
		findings = append(findings, ok("no address, so the node waits for others to join it"))
	}
	return append(findings, e.checkClonedCA()...)
}

// each runs work on all items concurrently, so that several unresponsive addresses cost only one timeout.
func each[In, Out any](items []In, work func(In) Out) []Out {
	results := make([]Out, len(items))
	var working sync.WaitGroup
	for i, item := range items {
		working.Go(func() { results[i] = work(item) })
	}
	working.Wait()
	return results
}

// checkJoin reports on each address behind one entry of --join.
func (e *exam) checkJoin(ctx context.Context, address string) []Finding {
	if address == e.Node.Advertise && e.running == nil {
		return []Finding{ok("%s is this node itself", address)}
	}
	host, port, _ := net.SplitHostPort(address)
	lookup, cancel := context.WithTimeout(ctx, e.Timeout)
	defer cancel()
	ips, err := net.DefaultResolver.LookupNetIP(lookup, "ip", host)
	if err != nil {
		return []Finding{fail("%s does not resolve: %v", address, cause(err)).mend("check the name in --join and this machine's DNS, or give an IP address")}
	}
	type attempt struct {
		Finding
		absent bool
	}
	attempts := each(ips[:min(len(ips), maxProbed)], func(ip netip.Addr) attempt {
		ip = ip.Unmap()
		target, name := net.JoinHostPort(ip.String(), port), address
		if target != address {
			name += " (" + target + ")"
		}
		if e.running == nil && e.wouldListenOn(ip, port) {
			return attempt{Finding: ok("%s is this node itself", name)}
		}
		id, err := e.probe(ctx, target)
		failed, _ := errors.AsType[*net.OpError](err)
		if failed != nil && failed.Op == "dial" {
			return attempt{fail("cannot connect to %s: %v", name, cause(err)).
				mend("start the node there with the cluster's secret, and let TCP port %s through the firewalls between", port), true}
		}
		return attempt{Finding: e.judgeMember(name, id, err, address == e.Node.Advertise || e.wouldListenOn(ip, port))}
	})

	// A node needs only one of a name's addresses.
	reached := slices.ContainsFunc(attempts, func(a attempt) bool { return a.Verdict == OK })
	var findings []Finding
	for _, a := range attempts {
		if a.absent && reached {
			a.Verdict = Warning
		}
		findings = append(findings, a.Finding)
	}
	return findings
}

func (e *exam) probe(ctx context.Context, address string) (dht.ID, error) {
	ctx, cancel := context.WithTimeout(ctx, e.Timeout)
	defer cancel()
	return dht.Probe(ctx, address, e.Node.Secrets)
}

// judgeMember explains what a probe found after it connected. own says that the address is this node's.
func (e *exam) judgeMember(name string, id dht.ID, err error, own bool) Finding {
	sameID := id != "" && e.running != nil && id.String() == e.running.ID
	switch {
	case errors.Is(err, dht.ErrNotANode):
		return fail("%s connects, but does not answer as a PCache node", name).
			mend("give --join a member's peer port (its --peer-listen, by default 4128), not its proxy or admin port")
	case sameID && (own || slices.Contains(e.running.Addresses, name) || err == nil && e.running.Peers > 0):
		return ok("%s is this node itself", name)
	case errors.Is(err, dht.ErrSecretRefused):
		return fail("%s is a PCache node, but refuses this secret", name).mend("copy that node's secret to this one; every member needs the same")
	case err != nil:
		return fail("%s is a PCache node, but %v", name, err).mend("compare the two machines' clocks and releases, and read that node's log")
	case sameID:
		return warn("%s has this node's identity, so it is this node by another address, or a clone", name).
			mend("if it is another machine, upgrade this node, which then takes a new identity")
	case id == e.id && !e.locked:
		return warn("%s has this node's identity, so one folder is a copy of the other", name).
			mend("start the node, which takes a new identity and keeps its objects")
	}
	return ok("%s is a PCache node, and accepts this secret", name)
}

// wouldListenOn reports whether the node, once started, will itself answer at an address.
func (e *exam) wouldListenOn(ip netip.Addr, port string) bool {
	host, ownPort, _ := net.SplitHostPort(e.Node.PeerListen)
	bound, _ := netip.ParseAddr(host)
	switch {
	case port != ownPort:
		return false
	case host == "localhost":
		return ip.IsLoopback()
	case host != "" && !bound.IsUnspecified():
		return bound.Unmap() == ip
	}
	own, _ := net.InterfaceAddrs() // on an error, only loopback counts as this machine
	return ip.IsLoopback() || slices.ContainsFunc(own, func(a net.Addr) bool {
		prefix, err := netip.ParsePrefix(a.String())
		return err == nil && prefix.Addr() == ip
	})
}
