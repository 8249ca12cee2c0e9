// Package node builds the parts of a PCache node and owns their lifetime.
package node

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"net"
	"net/http"
	"net/netip"
	"os"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/pcache/pcache/internal/dht"
	"github.com/pcache/pcache/internal/inventory"
	"github.com/pcache/pcache/internal/journal"
	"github.com/pcache/pcache/internal/keyspace"
	"github.com/pcache/pcache/internal/metrics"
	"github.com/pcache/pcache/internal/mirror"
	"github.com/pcache/pcache/internal/origin"
	"github.com/pcache/pcache/internal/proxy"
	"github.com/pcache/pcache/internal/route"
)

// adminTimeout bounds each stage of a request to the admin port.
const adminTimeout = 30 * time.Second

// Node is a running node.
type Node struct {
	// cfg is what the node was started with, and current has what was last reloaded.
	cfg     Config
	current atomic.Pointer[Config]
	started time.Time
	metrics *metrics.Metrics

	proxyListeners []net.Listener
	adminListener  net.Listener
	journal        *journal.Journal
	overlay        *dht.Overlay // nil if the node works alone
	core           *Core
	origins        *origin.Client
	proxy          *proxy.Proxy
	inventory      *inventory.Inventory

	// undo holds what to close, in the order of opening.
	undo    []func() error
	running sync.WaitGroup
	failed  chan error
	joined  atomic.Bool
}

// Start returns once the node serves. It joins its cluster in the background.
func Start(cfg Config) (*Node, error) {
	n := &Node{cfg: cfg, started: time.Now(), metrics: metrics.New(), failed: make(chan error, len(cfg.ListenAddresses())+1)}
	if err := n.open(); err != nil {
		return nil, errors.Join(err, n.release())
	}
	n.run()
	return n, nil
}

// open takes the folder and the ports, which is all that can fail.
func (n *Node) open() (err error) {
	cfg := &n.cfg
	unlock, err := lockFolder(cfg.Dir, cfg.Log)
	if err != nil {
		return fmt.Errorf("--dir: %w", err)
	}
	n.undo = append(n.undo, unlock)
	if err := cfg.loadAuthority(); err != nil {
		return err
	}
	n.current.Store(cfg)
	for _, address := range cfg.ListenAddresses() {
		listener, err := n.listen("--listen", address)
		if err != nil {
			return err
		}
		n.proxyListeners = append(n.proxyListeners, listener)
	}
	if n.adminListener, err = n.listen("--admin", cfg.Admin); err != nil {
		return err
	}
	if n.journal, err = journal.Open(cfg.AccessLog, cfg.Log); err != nil {
		return fmt.Errorf("--access-log: %w", err)
	}
	n.undo = append(n.undo, n.journal.Close)
	if n.journal.Meter, err = journal.OpenMeter(cfg.Dir, n.metrics); err != nil {
		cfg.Log.Warn("cannot read the saved totals of traffic, so they start at zero", "error", err)
	}
	if cfg.Secrets == nil {
		return nil
	}
	n.overlay, err = dht.New(dht.Config{
		Secrets: cfg.Secrets, Listen: cfg.PeerListen, Advertise: cfg.Advertise, Join: cfg.Join,
		Dir: cfg.Dir, Log: cfg.Log, Dial: cfg.DialPeer, Cloned: n.warnOfSharedCA,
		Handler: func(stream dht.Stream) { n.core.Serve(stream) },
	})
	if err != nil {
		return fmt.Errorf("--peer-listen: %w", err)
	}
	n.undo = append(n.undo, n.overlay.Close)
	return nil
}

func (n *Node) listen(flag, address string) (net.Listener, error) {
	listener, err := net.Listen("tcp", address)
	if err != nil {
		return nil, fmt.Errorf("%s: %w", flag, err)
	}
	n.undo = append(n.undo, func() error {
		_ = listener.Close() // its server may have closed it
		return nil
	})
	return listener, nil
}

// run wires the parts together and sets them going.
func (n *Node) run() {
	cfg := &n.cfg
	name := proxy.NewName()
	origins := origin.NewClient(origin.Config{
		Public: cfg.AllowOrigins, Proxies: n.ProxyAddrs(), Admin: n.AdminAddr(),
		Timeout: cfg.OriginTimeout, Roots: cfg.OriginRoots, Upstream: cfg.Upstream, Lookup: cfg.LookupHost, Via: "1.1 " + name, Metrics: n.metrics, Log: cfg.Log,
	})
	var overlay route.Overlay = route.Alone{}
	if n.overlay != nil {
		overlay = n.overlay
	}
	n.core = StartCore(cfg, overlay, origins, "1.1 "+name, n.metrics)
	n.origins, n.proxy = origins, proxy.New(proxy.Config{
		Cache: n.core.Cache, Origins: origins, Mirror: mirror.New(mirror.Config{Cache: n.core.Cache, Origins: origins}, cfg.forMirror()),
		Name: name, Metrics: n.metrics, Journal: n.journal, Log: cfg.Log,
	}, cfg.forProxy())
	machine, _ := os.Hostname() // a node with no name is still listed by its address
	n.inventory = inventory.New(inventory.Config{Holdings: n.core.Holdings, Pieces: n.core.Pieces, Meter: n.journal.Meter, Name: machine, Release: cfg.Version})
	n.inventory.ShareHosts.Store(cfg.ShareHosts)
	n.running.Go(func() { n.journal.Meter.Run(n.core.lifetime, cfg.Log) })
	n.registerGauges()
	adminServer := &http.Server{
		Handler:     n.adminHandler(n.core.lifetime),
		ReadTimeout: adminTimeout, WriteTimeout: adminTimeout, IdleTimeout: cfg.IdleTimeout,
		ErrorLog: slog.NewLogLogger(cfg.Log.Handler(), slog.LevelWarn),
	}
	// The store closes only after the overlay, whose streams write to it, but before the folder is unlocked.
	n.undo = slices.Insert(n.undo, 1, func() error {
		n.core.Close()
		return nil
	})
	n.undo = append(n.undo, func() error {
		err := adminServer.Close()
		n.core.stop()
		origins.Close()
		n.running.Wait()
		return err
	})

	for i, listener := range n.proxyListeners {
		if i > 0 {
			cfg.Log.Info("also listening", "proxy", listener.Addr().String())
		}
		n.running.Go(func() { n.serve(n.proxy.Serve(listener)) })
	}
	n.running.Go(func() { n.serve(adminServer.Serve(n.adminListener)) })
	if n.overlay != nil {
		n.overlay.Start()
	}
}

func (n *Node) serve(err error) {
	if !errors.Is(err, http.ErrServerClosed) {
		n.failed <- err
	}
}

// Failed delivers the error of a listener that stopped by itself.
func (n *Node) Failed() <-chan error { return n.failed }

// Shutdown lets requests finish until ctx ends, and then stops everything.
func (n *Node) Shutdown(ctx context.Context) error {
	n.proxy.Shutdown(ctx)
	n.core.Drain(ctx)
	return n.release()
}

func (n *Node) release() (err error) {
	for _, undo := range slices.Backward(n.undo) {
		err = errors.Join(err, undo())
	}
	n.undo = nil
	return err
}

// ProxyAddr returns the first address that the proxy is bound to.
func (n *Node) ProxyAddr() netip.AddrPort { return addrOf(n.proxyListeners[0]) }

// ProxyAddrs returns all of them.
func (n *Node) ProxyAddrs() (addrs []netip.AddrPort) {
	for _, listener := range n.proxyListeners {
		addrs = append(addrs, addrOf(listener))
	}
	return addrs
}

// AdminAddr returns the address that the admin port is bound to.
func (n *Node) AdminAddr() netip.AddrPort { return addrOf(n.adminListener) }

// PeerAddr returns the address that the overlay is bound to, if there is one.
func (n *Node) PeerAddr() string {
	if n.overlay == nil {
		return ""
	}
	return n.overlay.Addr()
}

// Key returns the node's position in the key space.
func (n *Node) Key() keyspace.Key { return n.core.Holdings.Router.Self().Key }

func addrOf(listener net.Listener) netip.AddrPort {
	return netip.MustParseAddrPort(listener.Addr().String())
}
