// Package route carries questions to other nodes: to one that is known, to the
// home of a key, or to all. It knows the nodes, and nothing of what they hold.
package route

import (
	"context"
	"log/slog"
	"slices"
	"sync/atomic"
	"time"

	lru "github.com/hashicorp/golang-lru/v2"

	"github.com/pcache/pcache/internal/dht"
	"github.com/pcache/pcache/internal/keyspace"
	"github.com/pcache/pcache/internal/metrics"
	"github.com/pcache/pcache/internal/peer"
	"github.com/pcache/pcache/internal/placement"
	"github.com/pcache/pcache/internal/purge/ledger"
)

// Config is what a Router needs.
type Config struct {
	Overlay Overlay
	Clock   *ledger.Clock
	// Links is how many homes outside the routing table to stay connected to.
	Links int
	// Interval is the control loop's period.
	Interval time.Duration
	Metrics  *metrics.Metrics
	Log      *slog.Logger
}

// Router is safe for concurrent use.
type Router struct {
	Overlay
	// Server answers the questions that other nodes put to this one.
	Server *peer.Server

	cfg      Config
	client   *peer.Client
	view     atomic.Pointer[placement.View]
	links    *links
	stats    *lru.Cache[dht.ID, peerStats]
	watchers []chan struct{}
}

// New returns a Router. Its housekeeping needs Run.
func New(cfg Config) *Router {
	stats, _ := lru.New[dht.ID, peerStats](maxStats) // fails only on a size below one
	return &Router{
		Overlay: cfg.Overlay, Server: peer.NewServer(cfg.Clock, cfg.Overlay.Born(), cfg.Metrics),
		cfg: cfg, client: peer.NewClient(cfg.Overlay, cfg.Clock, cfg.Metrics), links: newLinks(cfg.Links), stats: stats,
	}
}

// Watch returns a channel that is signalled after the routing table has changed. It must be called before Run.
func (r *Router) Watch() <-chan struct{} {
	changed := make(chan struct{}, 1)
	r.watchers = append(r.watchers, changed)
	return changed
}

// Run returns when ctx ends.
func (r *Router) Run(ctx context.Context) {
	sweep, age := time.NewTicker(time.Second), time.NewTicker(LinkHalfLife*r.cfg.Interval)
	defer sweep.Stop()
	defer age.Stop()
	for {
		select {
		case <-ctx.Done():
			return
		case <-r.Changed():
			for _, watcher := range r.watchers {
				select {
				case watcher <- struct{}{}:
				default:
				}
			}
		case <-age.C:
			r.links.age()
		case <-sweep.C:
			r.client.Sweep()
			if ids, changed := r.links.takeChange(); changed {
				r.Keep(ids)
			}
		}
	}
}

// View returns the present routing table.
func (r *Router) View() *placement.View {
	self, peers, view := r.Self().Key, r.Peers(), r.view.Load()
	// The overlay makes a new slice for each change.
	if view == nil || view.Self != self || len(view.Peers) != len(peers) || len(peers) > 0 && &view.Peers[0] != &peers[0] {
		view = placement.NewView(self, peers)
		r.view.Store(view)
	}
	return view
}

// IsHome reports whether this node knows of none nearer to key.
func (r *Router) IsHome(key keyspace.Key) bool { return r.View().IsHome(key.Prefix()) }

// Within returns up to n live nodes of the table and the links that are within radius of key, nearest first.
func (r *Router) Within(key keyspace.Key, radius keyspace.Distance, avoid []dht.ID, n int) []dht.Contact {
	eligible := func(id dht.ID) bool { return !slices.Contains(avoid, id) && !r.Avoided(id) }
	return placement.Nearest(key, radius, n, eligible, r.Peers(), r.Links())
}

// Closer returns a few known nodes that are nearer to key than this one.
func (r *Router) Closer(key keyspace.Key, avoid []dht.ID) []dht.Contact {
	return r.Within(key, key.Distance(r.Self().Key), avoid, peer.MaxNamed)
}

// FormerHomes returns the nodes that may hold what this one, as home, lacks.
func (r *Router) FormerHomes(key keyspace.Key, asker peer.Asker) []dht.Contact {
	const (
		// neighbourhood is how many of the nodes nearest a key may have been its home.
		neighbourhood = 20
		// heirs is how many of them are asked for spare copies when a nearer node has gone.
		heirs = 8
	)
	// The nearest stands in whenever this node is away, and is the first to hold a replica.
	first, self := 1, r.Self().Key
	if len(asker.Avoid) > 0 || slices.ContainsFunc(r.Lost(), func(lost keyspace.Key) bool { return key.Compare(lost, self) < 0 }) {
		first = heirs
	}
	neighbours := r.Within(key, keyspace.Everywhere, append(slices.Clone(asker.Avoid), asker.ID), neighbourhood)
	return placement.FormerHomes(neighbours, first, func(id dht.ID) (int64, bool) {
		stats, known := r.stats.Peek(id)
		return stats.born, known
	})
}
