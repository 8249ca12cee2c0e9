package doctor

import (
	"context"
	"errors"
	"io/fs"
	"net"
	"net/netip"
	"time"

	"github.com/pcache/pcache/internal/dht"
)

const nameTheNode = "if that is the node you mean, give the doctor its settings (the service's are --config /etc/pcache/pcached.toml)"

func (e *exam) checkPorts(ctx context.Context) []Finding {
	var held heldPorts
	defer held.release()
	bind := func(flag, address string, byStranger bool) Finding {
		if err := held.take(ctx, flag, address, e.Timeout); err != nil {
			return held.explain(flag, address, byStranger, err)
		}
		return ok("%s is free", address)
	}

	cfg := &e.Node
	var findings []Finding
	for i, address := range cfg.ListenAddresses() {
		var proxy Finding
		switch {
		case e.running == nil:
			proxy = bind("--listen", address, e.stranger != nil && portOf(e.stranger.Proxy) == portOf(address))
		case portOf(address) == "0" || sameListener(address, e.running.Proxy):
			proxy = ok("%s is held by this node", e.running.Proxy)
		case i > 0:
			proxy = e.checkFurtherAddress(ctx, &held, address)
		default:
			if portOf(address) != portOf(e.running.Proxy) {
				proxy = bind("--listen", address, false)
			}
			if proxy.Verdict == OK {
				proxy = warn("the running node serves on %s, not %s", e.running.Proxy, address).mend(restart)
			}
		}
		findings = append(findings, proxy.of("proxy port"))
	}
	admin := ok("%s is held by this node", cfg.Admin)
	if e.running == nil {
		admin = bind("--admin", cfg.Admin, e.stranger != nil)
	}
	if findings = append(findings, admin.of("admin port")); cfg.Secrets == nil {
		return findings
	}
	peer, isOwn := e.ownPeerPort(ctx)
	if !isOwn {
		peer = bind("--peer-listen", cfg.PeerListen, false)
	}
	return append(findings, peer.of("peer port"))
}

// checkFurtherAddress is for a running node, whose status names only its first address.
func (e *exam) checkFurtherAddress(ctx context.Context, held *heldPorts, address string) Finding {
	switch err := held.take(ctx, "--listen", address, e.Timeout); {
	case err == nil:
		return warn("the running node does not serve on %s", address).mend(restart)
	case errors.Is(err, errPortInUse):
		return ok("%s is in use, as it should be while this node runs", address)
	default:
		return explainBind("--listen", address, false, err)
	}
}

// heldPorts keeps each port bound until all are checked, to detect two settings that name the same one.
type heldPorts []heldPort

type heldPort struct {
	net.Listener
	flag string
}

func (h *heldPorts) take(ctx context.Context, flag, address string, timeout time.Duration) error {
	ctx, cancel := context.WithTimeout(ctx, timeout)
	defer cancel()
	listener, err := new(net.ListenConfig).Listen(ctx, "tcp", address)
	if err == nil {
		*h = append(*h, heldPort{listener, flag})
	}
	return err
}

func (h *heldPorts) release() {
	for _, port := range *h {
		_ = port.Close()
	}
}

// explain says why take failed.
func (h *heldPorts) explain(flag, address string, byStranger bool, err error) Finding {
	for _, other := range *h {
		switch bound := addrPortOf(other); {
		case !errors.Is(err, errPortInUse) || portOf(bound.String()) != portOf(address):
		case other.flag != flag:
			return fail("%s is also the port of %s", address, other.flag).mend("give %s and %s different ports", flag, other.flag)
		case bound.Addr().IsUnspecified() || toDial(address) != address:
			return fail("%s overlaps %s", address, bound).mend("list either :%s or single addresses in %s", portOf(address), flag)
		}
	}
	return explainBind(flag, address, byStranger, err)
}

func addrPortOf(l net.Listener) netip.AddrPort { return netip.MustParseAddrPort(l.Addr().String()) }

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
