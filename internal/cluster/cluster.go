// Package cluster makes the nodes' stores act as one. A request looks an entry up, gets either a
// copy or the claim to fetch it, and publishes what it fetched. Each node also plays the home's part for others.
package cluster

import (
	"context"
	"sync/atomic"
	"time"

	lru "github.com/hashicorp/golang-lru/v2"

	"github.com/pcache/pcache/internal/claim"
	"github.com/pcache/pcache/internal/entry"
	"github.com/pcache/pcache/internal/holding"
	"github.com/pcache/pcache/internal/keyspace"
	"github.com/pcache/pcache/internal/peer"
	"github.com/pcache/pcache/internal/purge"
	"github.com/pcache/pcache/internal/route"
	"github.com/pcache/pcache/internal/transfer"
)

// maxRadii bounds the entries for which a node remembers where the replicas are.
const maxRadii = 4096

// Config is what a Cluster needs.
type Config struct {
	Holdings  *holding.Holdings
	Claims    *claim.Table
	Transfers *transfer.Transfers
	Purger    *purge.Purger
	// Interval is the control loop's period.
	Interval time.Duration
}

// Cluster is one node's part in the cluster.
type Cluster struct {
	cfg     Config
	entries *entry.Store
	router  *route.Router
	// lifetime ends the work that outlives a request.
	lifetime context.Context
	offers   *route.HomeService[*peer.Offer, *peer.OfferReply]
	offering atomic.Int32
	radii    *lru.Cache[keyspace.Key, radiusHint]
}

// New returns a Cluster that works until lifetime ends, and has it answer peers.
func New(lifetime context.Context, cfg Config) *Cluster {
	c := &Cluster{cfg: cfg, entries: cfg.Holdings.Entries, router: cfg.Holdings.Router, lifetime: lifetime}
	c.radii, _ = lru.New[keyspace.Key, radiusHint](maxRadii) // fails only on a size below one
	c.offers = route.ServeAsHome(c.router, func(q *peer.Offer) keyspace.Key { return q.ID.Key }, c.takeOffer)
	peer.Handle(c.router.Server, c.answerLookup)
	return c
}
