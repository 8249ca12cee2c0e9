// Package cluster makes the nodes' stores act as one. It routes lookups toward
// a URL's home, plays the home's part for other nodes, and moves objects and
// purges between them.
package cluster

import (
	"context"
	"log/slog"
	"sync/atomic"
	"time"

	lru "github.com/hashicorp/golang-lru/v2"

	"github.com/pcache/pcache/internal/dht"
	"github.com/pcache/pcache/internal/flight"
	"github.com/pcache/pcache/internal/keyspace"
	"github.com/pcache/pcache/internal/metrics"
	"github.com/pcache/pcache/internal/origin"
	"github.com/pcache/pcache/internal/peer"
	"github.com/pcache/pcache/internal/store"
)

// maxNotes bounds each of the tables of hints that a node keeps.
const maxNotes = 4096

// Replicator is the control loop, as the request path sees it.
type Replicator interface {
	// Answered counts a request that a home or replica copy answered.
	Answered(*store.Object)
	// Updated tells that this node, as home, has a new version.
	Updated(*store.Object)
	// Placement returns the radius of an object's replicas, zero if it has
	// none, and whether its home wants them to take requests off it.
	Placement(store.ID) (radius keyspace.Distance, busy bool)
	// Rate returns a URL's requests in a second, as its home sees them.
	Rate(keyspace.Key) float64
	// Answer replies to Leases and Gossip.
	Answer(ctx context.Context, from dht.Contact, req *peer.Request) *peer.Reply
}

// Config is what a Cluster needs.
type Config struct {
	// Overlay is nil for a node that works alone.
	Overlay *dht.Overlay
	Store   *store.Store
	Origins *origin.Client
	// Dir keeps the version clock and the purges across restarts.
	Dir string
	// KeepLocal keeps copies that the cluster does not need here.
	KeepLocal bool
	// Links is the size of the index cache.
	Links    int
	Interval time.Duration
	Metrics  *metrics.Metrics
	Log      *slog.Logger
}

// Cluster is one node's part in the cluster.
type Cluster struct {
	cfg Config
	// Replicator must be set before the first request.
	Replicator Replicator

	store  *store.Store
	client *peer.Client
	server peer.Server
	// lifetime ends the work that outlives a request.
	lifetime context.Context
	clock    clock
	cached   atomic.Pointer[View]

	claims        flight.Group[store.ID, claimOutcome]
	links         *links
	crowds        *crowds
	acquaintances *lru.Cache[dht.ID, acquaintance]
	// radii remembers where objects' replicas were said to be.
	radii *lru.Cache[keyspace.Key, radiusHint]
	// elsewhere remembers who holds the objects that did not fit at this home.
	elsewhere *lru.Cache[keyspace.Key, dht.Contact]
	// invalidations bars the fetches that were under way, unknown to this node, when a URL changed.
	invalidations *lru.Cache[keyspace.Key, uint64]

	uploads       atomic.Int32
	lookups, hops atomic.Int64
}

// New returns a Cluster that works until lifetime ends.
func New(lifetime context.Context, cfg Config) *Cluster {
	c := &Cluster{
		cfg: cfg, store: cfg.Store, lifetime: lifetime,
		links: newLinks(cfg.Links), crowds: newCrowds(),
		acquaintances: newNotes[dht.ID, acquaintance](),
		radii:         newNotes[keyspace.Key, radiusHint](),
		invalidations: newNotes[keyspace.Key, uint64](),
		elsewhere:     newNotes[keyspace.Key, dht.Contact](),
	}
	if cfg.Overlay != nil {
		c.client = peer.NewClient(cfg.Overlay, cfg.Metrics)
		c.server = peer.Server{Handle: c.handle, Stamp: c.stamp, Metrics: cfg.Metrics}
	}
	c.loadLedger()
	return c
}

func newNotes[K comparable, V any]() *lru.Cache[K, V] {
	notes, _ := lru.New[K, V](maxNotes) // fails only on a size below one
	return notes
}

// Self returns this node. Its ID is empty if it works alone, and changes if it gives way to a clone.
func (c *Cluster) Self() dht.Contact {
	if c.cfg.Overlay == nil {
		return dht.Contact{}
	}
	return c.cfg.Overlay.Self()
}

// Run does the housekeeping until the lifetime ends.
func (c *Cluster) Run() {
	const every = time.Second
	ticker := time.NewTicker(every)
	defer ticker.Stop()
	var territory keyspace.Territory
	var saved ledger
	aged := time.Now()
	for {
		select {
		case <-c.lifetime.Done():
			c.saveLedger(&saved)
			return
		case <-ticker.C:
		}
		c.saveLedger(&saved)
		if c.cfg.Overlay == nil {
			continue
		}
		c.client.Sweep()
		if view := c.View(); view.Territory != territory && len(view.Peers) > 0 && c.cfg.Overlay.Ready() {
			territory = view.Territory
			c.reassign(territory)
		}
		if time.Since(aged) > linkHalfLife*c.cfg.Interval {
			aged = time.Now()
			c.links.age()
		}
		if ids, changed := c.links.takeChange(); changed {
			c.cfg.Overlay.Keep(ids)
		}
	}
}

// reassign follows a change of membership. No body moves: a new home reads
// each object from its neighbour when that is first asked for.
func (c *Cluster) reassign(territory keyspace.Territory) {
	c.store.Reassign(func(prefix uint64, role store.Role) store.Role {
		switch mine := territory.Contains(prefix); {
		case role == store.Home && !mine:
			return store.Sole
		case role == store.Sole && mine:
			return store.Home
		}
		return role
	})
}

// Serve answers one inbound stream.
func (c *Cluster) Serve(stream dht.Stream) { c.server.Serve(c.lifetime, stream) }

func (c *Cluster) handle(ctx context.Context, req *peer.Request, r *peer.Responder) {
	c.clock.observe(req.Clock)
	switch {
	case req.Lookup != nil:
		c.answerLookup(ctx, req, r)
	case req.Read != nil:
		c.answerRead(ctx, req.Read, r)
	case req.Flood != nil:
		r.Send(c.flood(ctx, *req.Flood))
	case req.Leases != nil, req.Gossip != nil:
		r.Send(c.Replicator.Answer(ctx, c.cfg.Overlay.Contact(r.From), req))
	default:
		r.Send(c.answerAsHome(ctx, r.From, req))
	}
}

func (c *Cluster) stamp(reply *peer.Reply) {
	reply.Clock = c.clock.latest.Load()
	reply.Born = c.cfg.Overlay.Born().UnixMilli()
	reply.Load = uint32(max(c.uploads.Load(), 0))
}

// Ask sends a request to one node, which must show a sign of life within patience.
func (c *Cluster) Ask(ctx context.Context, to dht.Contact, req peer.Request, patience time.Duration) (*peer.Call, error) {
	req.Clock = c.clock.latest.Load()
	call, err := c.client.Ask(ctx, to, &req, patience)
	if err != nil {
		c.cfg.Log.Debug("a peer did not answer", "peer", to.ID.String(), "error", err)
		return nil, err
	}
	if req.Lookup == nil && req.Read == nil {
		_ = call.Close() // nothing may follow any other reply
	}
	c.absorb(&call.Reply)
	c.meet(to.ID, &req, call)
	return call, nil
}

// absorb takes the news that any reply may carry.
func (c *Cluster) absorb(reply *peer.Reply) {
	c.clock.observe(reply.Clock)
	for _, purge := range reply.Purges {
		c.applyPurge(purge)
	}
}

// CountLookup records the hops of one cacheable request of a client.
func (c *Cluster) CountLookup(hops int) {
	c.cfg.Metrics.Hops.Observe(float64(hops))
	c.lookups.Add(1)
	c.hops.Add(int64(hops))
}

// TakeLookups returns what CountLookup has recorded since the last call.
func (c *Cluster) TakeLookups() (lookups, hops int64) { return c.lookups.Swap(0), c.hops.Swap(0) }
