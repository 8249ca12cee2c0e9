package purge

import (
	"context"
	"math"
	"sync"

	"github.com/pcache/pcache/internal/entry"
	"github.com/pcache/pcache/internal/httpcache"
	"github.com/pcache/pcache/internal/peer"
	"github.com/pcache/pcache/internal/purge/ledger"
	"github.com/pcache/pcache/internal/route"
	"github.com/pcache/pcache/internal/timing"
)

// A purge by prefix bars its copies as soon as it is in the ledger. A sweep of the store then deletes them.

// sweeps runs one sweep at a time.
type sweeps struct {
	running sync.Mutex
	// done holds a channel for each purge whose sweep has not ended.
	done sync.Map
	// unfinished says that the last run ended during one.
	unfinished bool
}

// PurgePrefix removes every URL that starts so from the nodes that can be reached, and returns which those are. The others hear of it by gossip.
func (p *Purger) PurgePrefix(prefix httpcache.Prefix) peer.Nodes {
	return p.broadcastPrefix(&peer.PurgePrefix{Purge: ledger.PrefixPurge{Prefix: prefix, Version: p.Ledger.Next()}}).Nodes
}

// ApplyPrefixes acts on purges by prefix that this node has heard of.
func (p *Purger) ApplyPrefixes(purges ...ledger.PrefixPurge) {
	for _, purge := range purges {
		if !p.Ledger.AddPrefix(purge) {
			continue
		}
		p.Ledger.Sweeps.Add(1)
		done := make(chan struct{})
		p.sweeps.done.Store(purge, done)
		go func() {
			defer close(done)
			defer p.sweeps.done.Delete(purge)
			p.sweep(purge.Prefix)
		}()
	}
}

func (p *Purger) broadcastPrefix(q *peer.PurgePrefix) *peer.Census {
	p.ApplyPrefixes(q.Purge)
	sweeping, cancel := context.WithTimeout(p.lifetime, timing.Sweep)
	defer cancel()
	total := &peer.Census{Nodes: peer.NodesOf(p.Router.Self().Key)}
	onward := func(depth uint8) peer.Question[*peer.Census] { return &peer.PurgePrefix{Depth: depth, Purge: q.Purge} }
	for _, subtree := range route.Broadcast(p.lifetime, p.Router, q.Depth, onward) {
		total.Nodes = append(total.Nodes, subtree.Nodes...)
	}
	if done, running := p.sweeps.done.Load(q.Purge); running {
		select {
		case <-done.(chan struct{}):
		case <-sweeping.Done():
		}
	}
	return total
}

// FinishSweeps deletes what the last run had no time to.
func (p *Purger) FinishSweeps() {
	if p.sweeps.unfinished {
		p.sweep("")
	}
}

func (p *Purger) sweep(prefix httpcache.Prefix) {
	p.sweeps.running.Lock()
	defer p.sweeps.running.Unlock()
	erase := func(head *entry.Head, _ int64) bool {
		version := p.Ledger.PrefixAfter(head.URL, head.Epoch)
		if version == 0 {
			return true
		}
		p.Entries.Erase(head)
		// The nodes that have its pieces know the URL only by its key.
		if byKey := (ledger.Purge{Key: head.ID.Key, Version: version}); head.InPieces && p.Ledger.Epoch(byKey.Key) < byKey.Version {
			p.broadcast(&peer.Purge{Purge: byKey})
		}
		return true
	}
	for from := uint64(0); p.lifetime.Err() == nil; from++ {
		if from = p.Entries.Scan(prefix, from, erase); from == math.MaxUint64 {
			p.Ledger.Sweeps.Add(-1)
			return
		}
	}
}
