package doctor

import (
	"context"
	"errors"
	"io/fs"
	"net"
	"net/netip"

	"github.com/pcache/pcache/internal/dht"
)

const nameTheNode = "if that is the node you mean, give the doctor its settings (the service's are --config /etc/pcache/pcached.toml)"

func (e *exam) checkPorts(ctx context.Context) []Finding {
	// Each port stays bound until all are checked, to detect two settings that name the same port.
	taken := map[string]net.Listener{}
	defer func() {
		for _, listener := range taken {
			_ = listener.Close()
		}
	}()
	bind := func(flag, address string, byStranger bool) Finding {
		ctx, cancel := context.WithTimeout(ctx, e.Timeout)
		defer cancel()
		listener, err := new(net.ListenConfig).Listen(ctx, "tcp", address)
		if err == nil {
			taken[flag] = listener
			return ok("%s is free", address)
		}
		for other, listener := range taken {
			if errors.Is(err, errPortInUse) && portOf(listener.Addr().String()) == portOf(address) {
				return fail("%s is also the port of %s", address, other).mend("give %s and %s different ports", flag, other)
			}
		}
		return explainBind(flag, address, byStranger, err)
	}

	cfg := &e.Node
	var proxy, admin Finding
	switch {
	case e.running == nil:
		proxy = bind("--listen", cfg.Listen, e.stranger != nil && portOf(e.stranger.Proxy) == portOf(cfg.Listen))
		admin = bind("--admin", cfg.Admin, e.stranger != nil)
	case portOf(cfg.Listen) == "0" || sameListener(cfg.Listen, e.running.Proxy):
		proxy = ok("%s is held by this node", e.running.Proxy)
	default:
		if portOf(cfg.Listen) != portOf(e.running.Proxy) {
			proxy = bind("--listen", cfg.Listen, false)
		}
		if proxy.Verdict == OK {
			proxy = warn("the running node serves on %s, not %s", e.running.Proxy, cfg.Listen).mend(restart)
		}
	}
	if e.running != nil {
		admin = ok("%s is held by this node", cfg.Admin)
	}
	findings := []Finding{proxy.of("proxy port"), admin.of("admin port")}
	if cfg.Secret == nil {
		return findings
	}
	peer, isOwn := e.ownPeerPort(ctx)
	if !isOwn {
		peer = bind("--peer-listen", cfg.PeerListen, false)
	}
	return append(findings, peer.of("peer port"))
}

func explainBind(flag, address string, byStranger bool, err error) Finding {
	switch {
	case errors.Is(err, errPortInUse) && byStranger:
		return fail("%s is held by a PCache node with another folder", address).mend("%s; or else choose another port with %s", nameTheNode, flag)
	case errors.Is(err, errPortInUse):
		return fail("%s is held by another program", address).mend("stop it (%s names it), or choose another port with %s", whoListens(portOf(address)), flag)
	case errors.Is(err, fs.ErrPermission):
		return fail("this user may not listen on %s", address).mend("choose a port above 1023 with %s", flag)
	}
	return fail("cannot listen on %s: %v", address, cause(err)).mend("give %s an address of this machine, or :%s for all of them", flag, portOf(address))
}

// ownPeerPort reports on the peer port if the running node holds it.
func (e *exam) ownPeerPort(ctx context.Context) (_ Finding, isOwn bool) {
	if e.running == nil || e.running.ID == "" {
		return Finding{}, false
	}
	address := e.Node.PeerListen
	if portOf(address) == "0" {
		return ok("the system chose this node's"), true
	}
	id, err := e.probe(ctx, toDial(address))
	switch {
	case id.String() != e.running.ID:
		return Finding{}, false
	case errors.Is(err, dht.ErrSecretRefused):
		return fail("%s is held by this node, which runs with another secret", address).mend(restart), true
	}
	return ok("%s is held by this node", address), true
}

func portOf(address string) string {
	_, port, _ := net.SplitHostPort(address)
	return port
}

// sameListener reports whether listening on a setting may have given the bound address.
func sameListener(setting, bound string) bool {
	if _, err := netip.ParseAddrPort(toDial(setting)); err != nil { // a name
		return portOf(setting) == portOf(bound)
	}
	return toDial(setting) == toDial(bound) && (setting == toDial(setting)) == (bound == toDial(bound))
}
