// Package route carries questions to other nodes: to one that is known, to the
// home of a key, or to all. It knows the nodes, and nothing of what they hold.
package route

import (
	"context"
	"log/slog"
	"sync"
	"sync/atomic"
	"time"

	lru "github.com/hashicorp/golang-lru/v2"

	"github.com/pcache/pcache/internal/dht"
	"github.com/pcache/pcache/internal/metrics"
	"github.com/pcache/pcache/internal/peer"
	"github.com/pcache/pcache/internal/placement"
	"github.com/pcache/pcache/internal/popularity"
	"github.com/pcache/pcache/internal/purge/ledger"
)

// Config is what a Router needs.
type Config struct {
	Overlay Overlay
	Clock   *ledger.Clock
	// Profile is what this node says of itself, but for its Version and Born.
	Profile placement.Profile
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
	Load   *popularity.Load

	cfg      Config
	client   *peer.Client
	view     atomic.Pointer[placement.View]
	members  members
	roster   atomic.Pointer[roster]
	links    *links
	stats    *lru.Cache[dht.ID, peerStats]
	watchers []chan struct{}
}

// New returns a Router. Its housekeeping needs Run.
func New(cfg Config) *Router {
	stats, _ := lru.New[dht.ID, peerStats](maxStats) // fails only on a size below one
	load := popularity.NewLoad(cfg.Profile.Weight)
	r := &Router{
		Overlay: cfg.Overlay, Server: peer.NewServer(cfg.Clock, load, cfg.Overlay.Born(), cfg.Metrics), Load: load,
		cfg: cfg, client: peer.NewClient(cfg.Overlay, cfg.Clock, load, cfg.Metrics), links: newLinks(cfg.Links), stats: stats,
	}
	cfg.Profile.Version, cfg.Profile.Born = time.Now().UnixMilli(), cfg.Overlay.Born().UnixMilli()
	r.members = members{
		self:  &placement.Member{Contact: r.Self(), Profile: cfg.Profile},
		known: map[dht.ID]*placement.Member{}, gone: map[dht.ID]time.Time{}, greeted: map[dht.ID]bool{},
	}
	r.Watch() // for keepMembers
	r.rebuild()
	peer.Answer(r.Server, r.answerGreet)
	peer.Answer(r.Server, r.answerList)
	return r
}

// Watch returns a channel that is signalled after the routing table or the roster has changed, or a lost member is back. It must be called before Run.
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
	var keeping sync.WaitGroup
	defer keeping.Wait()
	keeping.Go(func() { r.keepMembers(ctx, r.watchers[0]) })
	for {
		select {
		case <-ctx.Done():
			return
		case <-r.Changed():
			r.rebuild()
			r.signal()
		case <-age.C:
			r.links.age()
		case <-sweep.C:
			r.client.Sweep()
			r.Load.Step()
			if ids, changed := r.links.takeChange(); changed {
				r.Keep(ids)
			}
		}
	}
}

func (r *Router) signal() {
	for _, watcher := range r.watchers {
		select {
		case watcher <- struct{}{}:
		default:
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
