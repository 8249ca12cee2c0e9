package node

import (
	"context"
	"net/http"
	"time"

	"github.com/prometheus/client_golang/prometheus"

	"github.com/pcache/pcache/internal/admin"
	"github.com/pcache/pcache/internal/authority"
	"github.com/pcache/pcache/internal/store"
)

func (n *Node) ready() bool { return n.overlay == nil || n.overlay.Ready() }

func (n *Node) connections() int {
	if n.overlay == nil {
		return 0
	}
	return n.overlay.Connections()
}

// Status describes the node and its view of the cluster.
func (n *Node) Status() admin.Status {
	estimates := n.loop.Estimates()
	status := admin.Status{
		Node: admin.NodeOf(n.cluster.Self()), Version: n.cfg.Version, UptimeSeconds: time.Since(n.started).Seconds(),
		Proxy: n.ProxyAddr().String(), Ready: n.ready(),
		Peers: len(n.cluster.View().Peers), Links: len(n.cluster.Links()), Connections: n.connections(), ClusterSize: estimates.Size,
		Policy: string(n.cfg.Policy), RequestRate: estimates.Rate, MeanHops: estimates.MeanHops, EntropyBits: estimates.Entropy,
		Replicas: estimates.Replicas, ReplicaBudget: estimates.Budget, TargetOutOfReach: estimates.OutOfReach,
		Store: map[string]admin.Usage{},
	}
	for role, usage := range n.store.Usage() {
		status.Store[role.String()] = admin.Usage(usage)
	}
	return status
}

func (n *Node) registerGauges() {
	gauge := func(name, help string, read func() float64) { n.metrics.Gauge(name, help, nil, read) }
	gauge("pcache_peers", "Other live members in this node's routing table.",
		func() float64 { return float64(len(n.cluster.View().Peers)) })
	gauge("pcache_links", "Acceleration links beside the routing table.",
		func() float64 { return float64(len(n.cluster.Links())) })
	gauge("pcache_peer_connections", "Open connections to other nodes.",
		func() float64 { return float64(n.connections()) })
	gauge("pcache_cluster_size", "This node's estimate of the number of nodes.",
		func() float64 { return float64(n.loop.Estimates().Size) })
	gauge("pcache_popularity_entropy_bits", "This node's estimate of the entropy of the objects' popularity.",
		func() float64 { return n.loop.Estimates().Entropy })
	gauge("pcache_ready", "1 once the node has joined, or if it is alone by design.",
		func() float64 { return oneIf(n.ready()) })
	gauge("pcache_target_out_of_reach", "1 while min-cost cannot meet --target-hops.",
		func() float64 { return oneIf(n.loop.Estimates().OutOfReach) })
	for _, role := range [...]store.Role{store.Home, store.Replica, store.Local} {
		labels := prometheus.Labels{"role": role.String()}
		n.metrics.Gauge("pcache_store_objects", "Objects held.", labels, func() float64 { return float64(n.store.Usage()[role].Objects) })
		n.metrics.Gauge("pcache_store_bytes", "Bytes that the held objects take, heads included.", labels, func() float64 { return float64(n.store.Usage()[role].Bytes) })
	}
	n.metrics.Gauge("pcache_build_info", "1, with the release as a label.", prometheus.Labels{"version": n.cfg.Version}, func() float64 { return 1 })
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
	ca := n.cfg.Authority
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
		Token: n.cfg.AdminToken, Proxy: n.ProxyAddr(), Status: n.Status, Ready: n.ready, CA: n.certificate,
		Cluster: n.cluster, Loop: n.loop, Journal: n.journal, Metrics: n.metrics, History: history,
	})
}
