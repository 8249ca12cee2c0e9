package node

import (
	"context"
	"net/http"
	"time"

	"github.com/prometheus/client_golang/prometheus"

	"github.com/pcache/pcache/internal/admin"
	"github.com/pcache/pcache/internal/authority"
	"github.com/pcache/pcache/internal/warm"
)

// ready stays true once it is.
func (n *Node) ready() bool {
	if !n.joined.Load() && (n.overlay == nil || n.overlay.Ready() && n.core.Holdings.Router.KnowsMembers()) {
		n.joined.Store(true)
	}
	return n.joined.Load()
}

func (n *Node) connections() int {
	if n.overlay == nil {
		return 0
	}
	return n.overlay.Connections()
}

// Status describes the node and its view of the cluster.
func (n *Node) Status() admin.Status {
	router, estimates := n.core.Holdings.Router, n.core.Loop.Estimates()
	return admin.Status{
		Node: admin.NodeOf(router.Self()), Version: n.cfg.Version, UptimeSeconds: time.Since(n.started).Seconds(),
		Proxy: n.ProxyAddr().String(), Ready: n.ready(), Weight: router.Roster().Self.Weight,
		Peers: len(router.View().Peers), Links: len(router.Links()), Connections: n.connections(), ClusterSize: estimates.Size, Members: len(router.Roster().Members),
		Policy: string(n.cfg.Policy), RequestRate: estimates.Rate, MeanHops: estimates.MeanHops, EntropyBits: estimates.Entropy,
		Replicas: estimates.Replicas, ReplicaBudget: estimates.Budget, TargetOutOfReach: estimates.OutOfReach,
		Store: n.core.Holdings.Usage(),
	}
}

func (n *Node) registerGauges() {
	router := n.core.Holdings.Router
	gauge := func(name, help string, read func() float64) { n.metrics.Gauge(name, help, nil, read) }
	gauge("pcache_peers", "Other live members in this node's routing table.",
		func() float64 { return float64(len(router.View().Peers)) })
	gauge("pcache_links", "Acceleration links beside the routing table.",
		func() float64 { return float64(len(router.Links())) })
	gauge("pcache_peer_connections", "Open connections to other nodes.",
		func() float64 { return float64(n.connections()) })
	gauge("pcache_cluster_size", "This node's estimate of the number of nodes.",
		func() float64 { return float64(n.core.Loop.Estimates().Size) })
	gauge("pcache_popularity_entropy_bits", "This node's estimate of the entropy of the objects' popularity.",
		func() float64 { return n.core.Loop.Estimates().Entropy })
	gauge("pcache_ready", "1 once the node has joined, or if it is alone by design.",
		func() float64 { return oneIf(n.ready()) })
	gauge("pcache_target_out_of_reach", "1 while min-cost cannot meet --target-hops.",
		func() float64 { return oneIf(n.core.Loop.Estimates().OutOfReach) })
	n.metrics.Registry.MustRegister(prometheus.CollectorFunc(n.collectUsage))
	n.metrics.Gauge("pcache_build_info", "1, with the release as a label.", prometheus.Labels{"version": n.cfg.Version}, func() float64 { return 1 })
}

var (
	objectsHeld = prometheus.NewDesc("pcache_store_objects", "Objects held.", []string{"role"}, nil)
	bytesHeld   = prometheus.NewDesc("pcache_store_bytes", "Bytes that the held objects take, heads included.", []string{"role"}, nil)
)

// collectUsage walks the store once for all its gauges.
func (n *Node) collectUsage(gauges chan<- prometheus.Metric) {
	for role, usage := range n.core.Holdings.Usage() {
		gauges <- prometheus.MustNewConstMetric(objectsHeld, prometheus.GaugeValue, float64(usage.Objects), string(role))
		gauges <- prometheus.MustNewConstMetric(bytesHeld, prometheus.GaugeValue, float64(usage.Bytes), string(role))
	}
}

func oneIf(holds bool) float64 {
	if holds {
		return 1
	}
	return 0
}

// certificate returns the CA's certificate. A node that intercepts nothing has
// loaded none, but its folder may hold the one that it would use.
func (n *Node) certificate() (_ []byte, err error) {
	ca := n.current.Load().Authority
	if ca == nil {
		if ca, err = authority.Load(n.cfg.Dir); err != nil {
			return nil, err
		}
	}
	return ca.PEM(), nil
}

// adminHandler returns the admin port's routes, which work until lifetime ends.
func (n *Node) adminHandler(lifetime context.Context) http.Handler {
	history := admin.NewHistory(n.metrics)
	n.running.Go(func() { history.Run(lifetime) })
	return admin.Handler(admin.Config{
		Settings: n.adminSettings, Proxy: n.ProxyAddr(), Status: n.Status, Ready: n.ready, CA: n.certificate,
		Holdings: n.core.Holdings, Pieces: n.core.Pieces, Purger: n.core.Purger, Locator: n.core.Locator, Loop: n.core.Loop, Journal: n.journal, Metrics: n.metrics, History: history,
		Inventory: n.inventory, Admits: n.proxy.Admits, Warmer: &warm.Warmer{Cache: n.core.Cache, Mirror: n.proxy.Mirror, Locator: n.core.Locator, Pins: n.core.Pins},
	})
}
