package cluster

import (
	"context"
	"slices"
	"time"

	"github.com/pcache/pcache/internal/dht"
	"github.com/pcache/pcache/internal/flight"
	"github.com/pcache/pcache/internal/httpcache"
	"github.com/pcache/pcache/internal/peer"
	"github.com/pcache/pcache/internal/store"
)

// MaxWait is how long a request waits for the head of another's fetch before
// it makes its own.
const MaxWait = 15 * time.Second

// verdict is what a node has to say to a lookup.
type verdict struct {
	object *store.Object
	usable bool
	claim  *flight.Flight[claimOutcome]

	vary            []string
	closer, holders []dht.Contact
	soon            bool
}

// decide answers a lookup, from a peer or from this node as its own home.
func (c *Cluster) decide(ctx context.Context, q *peer.Lookup, asker dht.ID, avoid []dht.ID) verdict {
	needs := httpcache.Needs(q.Needs)
	var waitedFor []store.ID
	searched := false
	for range maxSteps {
		id, object, vary := c.match(q)
		switch {
		case vary != nil:
			return verdict{vary: vary}
		case q.Mode == peer.Probe:
			return verdict{object: object}
		case object != nil && object.Satisfies(needs, time.Now()):
			return verdict{object: object, usable: true}
		case q.Mode == peer.Referred:
			return verdict{}
		}
		if closer := c.closer(q.Key, avoid, maxReferred); len(closer) > 0 {
			return verdict{closer: closer}
		}

		// This node is the home.
		if holder, ok := c.elsewhere.Get(q.Key); ok && !q.Insist && !needs.Reload && holder.ID != asker {
			return verdict{holders: []dht.Contact{holder}}
		}
		waited := slices.Contains(waitedFor, id)
		var claim *flight.Flight[claimOutcome]
		// One origin's word does not cover the next request if it is stale at once.
		if q.Mode == peer.Collapse && !waited && (object == nil || object.Lifetime > 0) {
			var leader bool
			if claim, leader = c.claims.Join(id); !leader {
				if object != nil && object.WhileRevalidating(needs, time.Now()) {
					return verdict{object: object, usable: true}
				}
				if await(ctx, claim) != claimAbandoned {
					waitedFor = append(waitedFor, id)
				}
				continue
			}
		}
		if object == nil && !waited && !searched {
			searched = true
			if vary := c.adopt(ctx, q, asker, avoid); vary != nil {
				land(claim, claimAbandoned)
				return verdict{vary: vary}
			}
		}
		// A copy may have come since the first look, from a neighbour or the last claim.
		if _, latest, vary := c.match(q); latest != object || vary != nil {
			land(claim, claimAbandoned)
			continue
		}
		return verdict{object: object, claim: claim}
	}
	return verdict{}
}

// await ends a claim that has kept it waiting too long, so that later askers do not wait for it too.
func await(ctx context.Context, claim *flight.Flight[claimOutcome]) claimOutcome {
	defer time.AfterFunc(MaxWait, func() { claim.Land(claimSettled) }).Stop()
	return claim.Wait(ctx)
}

// match returns the object that a lookup selects, or the Vary that it lacks a selection for.
func (c *Cluster) match(q *peer.Lookup) (id store.ID, object *store.Object, vary []string) {
	id.Key = q.Key
	for _, o := range c.store.Variants(q.Key) {
		if !c.Shareable(o.Meta) || o.Role() == store.Transient && q.Mode != peer.Referred {
			continue
		}
		if len(o.Vary) > 0 {
			i := slices.IndexFunc(q.Selections, func(s peer.Selection) bool { return slices.Equal(s.Vary, o.Vary) })
			if i < 0 {
				return id, nil, o.Vary
			}
			id.Variant = q.Selections[i].Variant
		}
		if o.ID == id {
			return id, o, nil
		}
	}
	return id, nil, nil
}

func (c *Cluster) answerLookup(ctx context.Context, req *peer.Request, r *peer.Responder) {
	q := req.Lookup
	if q.Epoch > 0 {
		c.applyPurge(peer.Purge{Key: q.Key, Version: q.Epoch})
	}
	v := c.decide(ctx, q, r.From, req.Avoid)
	if q.Mode == peer.Referred && q.Soon && !v.usable && v.vary == nil {
		v = c.awaitReferred(ctx, q)
	}
	if v.usable && !q.HeadOnly && !q.Insist {
		if holders, soon := c.standIns(v.object, r.From, q.Mode); len(holders) > 0 {
			v = verdict{holders: holders, soon: soon}
		}
	}

	reply := &peer.Reply{Vary: v.vary, Closer: encodeContacts(v.closer), Holders: encodeContacts(v.holders), Soon: v.soon, Usable: v.usable}
	reply.Purges = c.purgeNews(q.Key, q.Epoch)
	if v.object != nil {
		reply.Head = v.object.Record(r.Received)
		reply.Arrived, _ = v.object.Progress()
	}
	switch {
	case v.claim != nil:
		c.grant(ctx, v.claim, reply, r)
	case v.usable:
		c.Served(v.object)
		reply.Radius, _ = c.Replicator.Placement(v.object.ID)
		if q.HeadOnly {
			r.Send(reply)
		} else {
			c.upload(ctx, v.object, &peer.Read{}, reply, r)
		}
	default:
		r.Send(reply)
	}
}

// awaitReferred gives a download a moment to begin. A busy holder names a node
// as soon as it starts sending to it, so the referred may get there first.
func (c *Cluster) awaitReferred(ctx context.Context, q *peer.Lookup) verdict {
	const tries, pause = 20, 5 * time.Millisecond
	for range tries {
		if v := c.decide(ctx, q, "", nil); v.usable || v.vary != nil {
			return v
		}
		time.Sleep(pause)
	}
	return verdict{}
}
