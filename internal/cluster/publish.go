package cluster

import (
	"context"
	"errors"
	"time"

	"github.com/pcache/pcache/internal/blob"
	"github.com/pcache/pcache/internal/claim"
	"github.com/pcache/pcache/internal/entry"
	"github.com/pcache/pcache/internal/peer"
	"github.com/pcache/pcache/internal/route"
	"github.com/pcache/pcache/internal/timing"
)

// Claim is the home's word that this request fetches a URL for the whole cluster.
type Claim struct {
	own  *claim.Claim // if this node is the home
	call *peer.Call   // if another is
}

// TryClaim returns the claim on an entry of this home, or nil if someone is already fetching it.
func (c *Cluster) TryClaim(id entry.ID) *Claim {
	if own, held := c.cfg.Claims.Join(id); held {
		return &Claim{own: own}
	}
	return nil
}

// Release sends the waiters to the origin. It does nothing on a nil or ended Claim.
func (c *Cluster) Release(cl *Claim) {
	if cl == nil {
		return
	}
	cl.own.Done(claim.Result{})
	if call := cl.takeCall(); call != nil {
		go func() {
			_, _ = call.Offer(c.lifetime, nil) // the home times out a lost claim
			_ = call.Close()
		}()
	}
}

func (cl *Claim) takeCall() (call *peer.Call) {
	if cl != nil {
		call, cl.call = cl.call, nil
	}
	return call
}

// Publish makes an entry known to its home, and ends the claim if there is one.
// It waits for the home for as long as the budget allows.
func (c *Cluster) Publish(e *entry.Entry, cl *Claim, budget *route.Budget) {
	defer c.Release(cl)
	if !c.cfg.Holdings.Shareable(e.Head) {
		return
	}
	call, home := cl.takeCall(), false
	if c.router.IsHome(e.ID.Key) && !e.Transient() {
		if c.updated(claim.Result{Entry: e}); call == nil && !c.router.Roster().Mixed {
			return
		}
		home = true
	}
	done := make(chan struct{})
	c.offering.Add(1)
	go func() {
		if home && call == nil {
			c.shareAcrossReleases(e)
		} else {
			c.offer(e, call)
		}
		c.offering.Add(-1)
		close(done)
		c.cfg.Transfers.DropWhenDone(e)
	}()
	select {
	case <-done:
	case <-time.After(min(timing.Publish, budget.Left())):
	}
}

// HandOver offers an entry to its home, which may never be asked for it while replicas answer. It reports whether the home has it.
func (c *Cluster) HandOver(e *entry.Entry) bool { return c.offer(e, nil) }

// offer asks the home to read an entry, over the claim's stream if there is one.
// If no home takes it, this copy is the cluster's only one.
func (c *Cluster) offer(e *entry.Entry, claimed *peer.Call) (taken bool) {
	offer := &peer.Offer{ID: e.ID, Version: e.Version}
	var reply *peer.OfferReply
	err := route.ErrNoRoute
	if claimed != nil {
		reply, err = claimed.Offer(c.lifetime, offer)
		_ = claimed.Close()
	}
	if err != nil {
		reply, _, err = c.offers.Ask(c.lifetime, offer)
	}
	if err == nil {
		c.cfg.Purger.Apply(reply.Purges...)
	}
	if taken = err == nil && reply.Taken; !taken {
		c.cfg.Holdings.Keep(e.ID, blob.Primary)
	}
	return taken
}

// grant gives a peer the claim, and waits for what it brings.
func (c *Cluster) grant(ctx context.Context, granted *claim.Claim, reply *peer.LookupReply, r *peer.Responder) {
	offer, err := r.Grant(reply)
	if err != nil {
		granted.Done(claim.Result{Retry: true})
		return
	}
	answer := &peer.OfferReply{}
	if offer != nil {
		answer = c.takeOffer(ctx, r.Asker, offer)
	}
	// One more fetch serves all the waiters, if this one was lost to a purge or a death.
	granted.Done(claim.Result{Retry: offer != nil && (len(answer.Purges) > 0 || c.router.Avoided(r.Asker.ID))})
	r.Send(answer)
}

// takeOffer reads an offered version from the node that has it.
func (c *Cluster) takeOffer(ctx context.Context, asker peer.Asker, offer *peer.Offer) *peer.OfferReply {
	key, ledger := offer.ID.Key, c.entries.Ledger
	held := c.entries.Get(offer.ID)
	switch {
	case asker.ID == c.router.Self().ID:
		return &peer.OfferReply{}
	case ledger.ChangedSince(key, offer.Version):
		c.cfg.Purger.PurgeSoon(key)
		return &peer.OfferReply{Purges: ledger.Since(key, 0)}
	case held != nil && held.Version >= offer.Version && !held.Transient():
		return &peer.OfferReply{Taken: true}
	}
	e, err := c.cfg.Transfers.Pull(ctx, c.router.Contact(asker.ID), offer.ID, peer.ForHome, timing.Silence)
	switch {
	case errors.Is(err, entry.ErrPurged):
		return &peer.OfferReply{Purges: ledger.Since(key, 0)}
	case errors.Is(err, blob.ErrNoRoom) && held != nil && held.Version < offer.Version:
		held.Blob.Drop()
	case err == nil:
		if c.updated(claim.Result{Entry: e, ByPeer: true}); c.router.Roster().Mixed || asker.Older {
			c.shareAcrossReleases(e)
		}
	}
	return &peer.OfferReply{Taken: err == nil}
}

// shareAcrossReleases offers a new version to the node that the other release takes for its home. So
// that release finds it there, and purges it when an unsafe method changes its URL.
func (c *Cluster) shareAcrossReleases(e *entry.Entry) {
	if !c.router.IsHome(e.ID.Key) {
		c.HandOver(e)
	} else if older, ok := c.router.OlderHome(e.ID.Key); ok {
		_, _ = route.Ask(c.lifetime, c.router, older, &peer.Offer{ID: e.ID, Version: e.Version}, timing.Silence) // or else that release fetches it too
	}
}

// Offering reports whether a home has yet to hear of something that this node has fetched.
func (c *Cluster) Offering() bool { return c.offering.Load() > 0 }

// updated follows a new version at the home. Whoever brought it, nobody need wait for another.
func (c *Cluster) updated(result claim.Result) {
	c.cfg.Transfers.Elsewhere.Remove(result.Entry.ID.Key)
	c.cfg.Claims.Done(result.Entry.ID, result)
	c.cfg.Holdings.Demand.Updated(result.Entry)
}
