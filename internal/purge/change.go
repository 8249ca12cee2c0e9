package purge

import (
	"context"
	"slices"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/pcache/pcache/internal/entry"
	"github.com/pcache/pcache/internal/keyspace"
	"github.com/pcache/pcache/internal/peer"
	"github.com/pcache/pcache/internal/purge/ledger"
	"github.com/pcache/pcache/internal/route"
	"github.com/pcache/pcache/internal/timing"
	"github.com/pcache/pcache/internal/transfer"
)

// Most URLs that an unsafe method changes were never stored, so a change is told to the URL's
// home alone, which purges if there is a copy. But the node with the copy may be away. So both
// nodes remember the change, and tell it again whenever a better home turns up.

// Invalidate acts on word from the origin that a URL has changed. shared is false for a private origin.
// It returns when the copies are gone, or once silent peers have used up a request's budget.
func (p *Purger) Invalidate(key keyspace.Key, shared bool) {
	change, held := p.recordChange(key, 0, shared), p.holds(key)
	if !shared {
		if held {
			p.Apply(p.newPurge(key))
		}
		return
	}
	done := make(chan struct{})
	go func() {
		defer close(done)
		if held {
			p.Purge(key)
		} else {
			p.tellHome(&peer.Invalidate{Key: key}, change)
		}
	}()
	select {
	case <-done:
	case <-time.After(timing.RequestBudget):
	}
}

// recordChange also bars the fetches that are under way. A version of zero means now.
func (p *Purger) recordChange(key keyspace.Key, version uint64, shared bool) ledger.Change {
	change := ledger.Change{Version: version}
	if version == 0 || !ledger.Plausible(version) {
		change.Version = p.Entries.NextVersion(key)
	}
	if shared {
		change.Told = float64(p.Router.Roster().Score(key))
	}
	p.Ledger.AddChange(key, change)
	return change
}

// holds reports whether this node has a URL, knows who has it, or is waiting for it.
func (p *Purger) holds(key keyspace.Key) bool {
	return len(p.Entries.Variants(key)) > 0 || p.Transfers.Elsewhere.Contains(key) || p.Claims.Any(key)
}

func (p *Purger) tellHome(q *peer.Invalidate, change ledger.Change) {
	if older, ok := p.Router.OlderHome(q.Key); ok && q.Version == 0 {
		defer route.Ask(p.lifetime, p.Router, older, q, timing.Silence) //nolint:errcheck // that release remembers no change, so it cannot be told later
	}
	var walk route.Walk
	if _, _, err := p.invalidate.AskOn(p.lifetime, &walk, q); err == nil {
		change.Told = float64(p.Router.Home(q.Key, walk.Avoid).Score)
		p.Ledger.AddChange(q.Key, change)
	}
}

func (p *Purger) answerInvalidate(ctx context.Context, asker peer.Asker, q *peer.Invalidate) *peer.Header {
	p.recordChange(q.Key, q.Version, true)
	var outdated bool
	if q.Version > 0 {
		// Clocks differ, so only a later purge shows that a copy is from after the change.
		outdated = p.Transfers.Elsewhere.Contains(q.Key) || slices.ContainsFunc(p.Entries.Variants(q.Key), func(e *entry.Entry) bool { return e.Epoch < q.Version })
	} else {
		outdated = p.holds(q.Key) || slices.ContainsFunc(p.Transfers.Probe(ctx, peer.Lookup{Key: q.Key, Budget: timing.Neighbours}, asker),
			func(seen transfer.Sighting) bool { return seen.Copy != nil || seen.Vary != nil })
	}
	if outdated {
		p.Purge(q.Key)
	}
	return &peer.Header{}
}

// Retell tells the remembered changes to nodes that become their homes, until the lifetime ends.
func (p *Purger) Retell() {
	// A change of the table is the usual cause. The ticker catches a message that failed without one.
	const atOnce, retryEvery = 8, 30 * time.Second
	ticker := time.NewTicker(retryEvery)
	defer ticker.Stop()
	for {
		select {
		case <-p.lifetime.Done():
			return
		case <-p.changed:
		case <-ticker.C:
		}
		var telling errgroup.Group
		telling.SetLimit(atOnce)
		for key, change := range p.Ledger.Changes() {
			if change.Told > 0 && p.Ledger.Epoch(key) < change.Version && float64(p.Router.Home(key, nil).Score) < change.Told {
				telling.Go(func() error {
					p.tellHome(&peer.Invalidate{Key: key, Version: change.Version}, change)
					return nil
				})
			}
		}
		_ = telling.Wait() // none fails
	}
}
