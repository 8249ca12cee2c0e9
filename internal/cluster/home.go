package cluster

import (
	"context"
	"slices"
	"time"

	"github.com/pcache/pcache/internal/claim"
	"github.com/pcache/pcache/internal/dht"
	"github.com/pcache/pcache/internal/entry"
	"github.com/pcache/pcache/internal/peer"
	"github.com/pcache/pcache/internal/purge/ledger"
	"github.com/pcache/pcache/internal/route"
	"github.com/pcache/pcache/internal/timing"
	"github.com/pcache/pcache/internal/transfer"
)

// answer is what a node has to say to a lookup.
type answer struct {
	entry  *entry.Entry
	usable bool
	claim  *claim.Claim

	vary            []string
	closer, holders []dht.Contact
	soon            bool
}

// decide answers a lookup, from a peer or from this node as its own home. own is the claim that such a request already holds.
func (c *Cluster) decide(ctx context.Context, q *peer.Lookup, asker peer.Asker, own *claim.Claim) answer {
	var waitedFor []entry.ID
	adopted := false
	for range route.MaxSteps {
		id, held, vary := c.match(q)
		switch {
		case vary != nil:
			return answer{vary: vary}
		case q.Mode == peer.Probe:
			return answer{entry: held}
		case held != nil && held.Satisfies(q.Constraints, time.Now()):
			return answer{entry: held, usable: true}
		case q.Mode == peer.Referred:
			return answer{}
		}
		if closer := c.router.Closer(q.Key, asker); len(closer) > 0 {
			return answer{closer: closer}
		}

		// This node is the home, and has no usable copy.
		if holder, ok := c.cfg.Transfers.Elsewhere.Get(q.Key); ok && !q.Insist && !q.Constraints.Reload && holder.ID != asker.ID {
			return answer{holders: []dht.Contact{holder}}
		}
		waited := slices.Contains(waitedFor, id)
		var granted *claim.Claim
		// A response that is stale at once could not answer a waiter.
		if q.Mode == peer.Collapse && !waited && (held == nil || held.Lifetime > 0) {
			var first bool
			if granted, first = c.cfg.Claims.Join(id); !first && granted != own {
				if held != nil && held.WhileRevalidating(q.Constraints, time.Now()) {
					return answer{entry: held, usable: true}
				}
				if !granted.Wait(ctx).Retry {
					waitedFor = append(waitedFor, id)
				}
				continue
			}
		}
		if held == nil && !waited && !adopted {
			var arrivingFrom []dht.Contact
			adopted = true
			// A range may lie far beyond what has arrived, and would then go to the origin.
			if vary, arrivingFrom = c.adopt(ctx, q, asker); arrivingFrom != nil && q.HeadOnly && !q.Insist {
				granted.Done(claim.Result{Retry: true})
				return answer{holders: arrivingFrom}
			}
		}
		// A copy may have come since the first look, from a neighbour or the last claim.
		if _, latest, newVary := c.match(q); vary == nil && newVary == nil && latest == held {
			return answer{entry: held, claim: granted}
		}
		if granted.Done(claim.Result{Retry: true}); vary != nil {
			return answer{vary: vary}
		}
	}
	return answer{}
}

// match returns the entry that a lookup selects, or the Vary that it lacks a selection for.
func (c *Cluster) match(q *peer.Lookup) (id entry.ID, held *entry.Entry, vary []string) {
	id.Key = q.Key
	for _, e := range c.entries.Variants(q.Key) {
		if !c.cfg.Holdings.Shareable(e.Head) || e.Transient() && q.Mode != peer.Referred {
			continue
		}
		if len(e.Vary) > 0 {
			i := slices.IndexFunc(q.Selections, func(s peer.Selection) bool { return slices.Equal(s.Vary, e.Vary) })
			if i < 0 {
				return id, nil, e.Vary
			}
			id.Variant = q.Selections[i].Variant
		}
		if e.ID == id {
			return id, e, nil
		}
	}
	return id, nil, nil
}

// adopt takes the best copy that the former homes have. It returns their Vary if the lookup
// lacks a selection for it, and the copy's holder if its body is large.
func (c *Cluster) adopt(ctx context.Context, q *peer.Lookup, asker peer.Asker) (vary []string, arrivingFrom []dht.Contact) {
	var best *transfer.Copy
	for _, seen := range c.cfg.Transfers.Probe(ctx, *q, asker) {
		c.cfg.Purger.Apply(seen.Purges...)
		switch found := seen.Copy; {
		case seen.Vary != nil:
			vary = seen.Vary
		case found == nil:
		case c.entries.Ledger.ChangedSince(q.Key, found.Epoch):
			// Clocks differ, so only a later purge would show that the copy is from after the change.
			c.cfg.Purger.PurgeSoon(q.Key)
			return nil, nil
		case !found.HasValidator() && !found.Satisfies(q.Constraints, time.Now()) && !found.Overrides.FromRule(): // under a rule it may serve offline
		case best == nil || found.Version > best.Version:
			best = found
		}
	}
	if best == nil {
		return vary, nil
	}
	if e, err := c.cfg.Transfers.Pull(ctx, best.Holder, best.ID, peer.ForHome, timing.Neighbours); err == nil && transfer.Large(e) {
		return nil, []dht.Contact{best.Holder}
	}
	return nil, nil // the caller looks again
}

func (c *Cluster) answerLookup(ctx context.Context, q *peer.Lookup, r *peer.Responder) {
	c.cfg.Purger.Apply(ledger.Purge{Key: q.Key, Version: q.Epoch})
	a := c.decide(ctx, q, r.Asker, nil)
	if q.Mode == peer.Referred && q.Soon && !a.usable && a.vary == nil {
		a = c.awaitReferred(ctx, q)
	}
	if a.usable && !q.HeadOnly && !q.Insist {
		if holders, soon := c.cfg.Transfers.StandIns(a.entry, r.Asker.ID, q.Mode); len(holders) > 0 {
			a = answer{holders: holders, soon: soon}
		}
	}

	reply := &peer.LookupReply{Vary: a.vary, Holders: peer.Name(a.holders), Soon: a.soon, Usable: a.usable, Purges: c.entries.Ledger.Since(q.Key, q.Epoch)}
	if a.entry != nil {
		reply.ReadReply = transfer.Describe(a.entry, r)
	}
	if reply.Closer = peer.Name(a.closer); a.usable {
		c.cfg.Holdings.Served(a.entry)
		if !r.Asker.Older { // it would look for them around the key
			reply.Radius = c.cfg.Holdings.Demand.Replicas(a.entry.ID).Radius
		}
	}
	switch {
	case a.claim != nil:
		c.grant(ctx, a.claim, reply, r)
	case a.usable && !q.HeadOnly:
		c.cfg.Transfers.Upload(ctx, a.entry, &peer.Read{}, reply, r)
	default:
		r.Send(reply)
	}
}

// awaitReferred gives a download a moment to begin. A busy holder names a node
// as soon as it starts sending to it, so the referred may get there first.
func (c *Cluster) awaitReferred(ctx context.Context, q *peer.Lookup) answer {
	const tries = 20
	for range tries {
		if a := c.decide(ctx, q, peer.Asker{}, nil); a.usable || a.vary != nil {
			return a
		}
		time.Sleep(timing.Heartbeat / tries)
	}
	return answer{}
}
