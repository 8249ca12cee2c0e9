// Package purge removes what is outdated from every node: on an operator's word, or
// because an unsafe method changed a URL. Its package ledger remembers both.
package purge

import (
	"context"
	"log/slog"
	"time"

	lru "github.com/hashicorp/golang-lru/v2"

	"github.com/pcache/pcache/internal/claim"
	"github.com/pcache/pcache/internal/entry"
	"github.com/pcache/pcache/internal/keyspace"
	"github.com/pcache/pcache/internal/peer"
	"github.com/pcache/pcache/internal/purge/ledger"
	"github.com/pcache/pcache/internal/route"
	"github.com/pcache/pcache/internal/transfer"
)

// maxErased is how many of the purges that erased a copy are remembered as such.
const maxErased = 256

// Config is what a Purger needs.
type Config struct {
	Ledger    *ledger.File
	Entries   *entry.Store
	Claims    *claim.Table
	Router    *route.Router
	Transfers *transfer.Transfers
	Log       *slog.Logger
}

// Purger is safe for concurrent use.
type Purger struct {
	Config
	lifetime   context.Context
	changed    <-chan struct{}
	invalidate *route.HomeService[*peer.Invalidate, *peer.Header]
	// erased is the latest purges that erased a copy here. Gossip can deliver one before the broadcast that asks.
	erased *lru.Cache[ledger.Purge, struct{}]
	sweeps sweeps
}

// New returns a Purger that works until lifetime ends, and has it answer peers.
func New(lifetime context.Context, cfg Config) *Purger {
	p := &Purger{Config: cfg, lifetime: lifetime, changed: cfg.Router.Watch()}
	p.sweeps.unfinished = cfg.Ledger.Sweeps.Load() > 0
	p.erased, _ = lru.New[ledger.Purge, struct{}](maxErased) // fails only on a size below one
	p.invalidate = route.ServeAsHome(cfg.Router, func(q *peer.Invalidate) keyspace.Key { return q.Key }, p.answerInvalidate)
	peer.Answer(cfg.Router.Server, func(_ context.Context, _ peer.Asker, q *peer.Purge) *peer.PurgeReply { return p.broadcast(q) })
	peer.Answer(cfg.Router.Server, func(_ context.Context, _ peer.Asker, q *peer.PurgePrefix) *peer.Census { return p.broadcastPrefix(q) })
	return p
}

// Result counts nodes: those that confirmed a purge, and among them those that had a copy and those that did not say.
type Result struct{ Reached, Held, Unknown int }

// Purge removes a URL from every node that can be reached. The others hear of it by gossip.
func (p *Purger) Purge(key keyspace.Key) Result {
	total := p.broadcast(&peer.Purge{Purge: p.newPurge(key)})
	return Result{Reached: int(total.Reached), Held: int(total.Held), Unknown: int(total.Reached - total.Held - total.Empty)}
}

// PurgeSoon removes a URL from this node, and leaves the others to the background.
func (p *Purger) PurgeSoon(key keyspace.Key) {
	q := &peer.Purge{Purge: p.newPurge(key)}
	p.Apply(q.Purge)
	go p.broadcast(q)
}

func (p *Purger) newPurge(key keyspace.Key) ledger.Purge {
	return ledger.Purge{Key: key, Version: p.Entries.NextVersion(key)}
}

// Apply acts on purges that this node has heard of.
func (p *Purger) Apply(purges ...ledger.Purge) {
	for _, purge := range purges {
		if purge.Version <= p.Ledger.Epoch(purge.Key) {
			continue
		}
		deletions := p.Entries.Purge(purge)
		p.Transfers.Pieces.Purge(purge.Key)
		if len(deletions) > 0 {
			p.erased.Add(purge, struct{}{})
		}
		for _, deleteFile := range deletions {
			deleteFile()
		}
	}
}

// broadcast goes on even if its sender does not stay to hear.
func (p *Purger) broadcast(q *peer.Purge) *peer.PurgeReply {
	p.Apply(q.Purge)
	p.Transfers.Elsewhere.Remove(q.Key)
	total := &peer.PurgeReply{Reached: 1, Empty: 1}
	if p.erased.Contains(q.Purge) {
		total.Held, total.Empty = 1, 0
	}
	onward := func(depth uint8) peer.Question[*peer.PurgeReply] { return &peer.Purge{Depth: depth, Purge: q.Purge} }
	for _, subtree := range route.Broadcast(p.lifetime, p.Router, q.Depth, onward) {
		total.Reached += subtree.Reached
		total.Held += subtree.Held
		total.Empty += subtree.Empty
	}
	return total
}

// Save keeps the ledger's file up to date, until the lifetime ends.
func (p *Purger) Save() {
	ticker := time.NewTicker(time.Second)
	defer ticker.Stop()
	for last, failing := false, false; !last; {
		select {
		case <-p.lifetime.Done():
			last = true
		case <-ticker.C:
		}
		err := p.Ledger.Save(last)
		if err != nil && !failing {
			p.Log.Warn("cannot save versions and purges; trying again every second", "error", err)
		}
		failing = err != nil
	}
}
