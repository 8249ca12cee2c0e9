package cluster

import (
	"context"
	"errors"
	"time"

	"github.com/pcache/pcache/internal/dht"
	"github.com/pcache/pcache/internal/flight"
	"github.com/pcache/pcache/internal/peer"
	"github.com/pcache/pcache/internal/store"
)

// publishWait is how long a response waits for its home to take it, so that
// the client's next request finds it through any node. It comes out of the request's patience.
const publishWait = 400 * time.Millisecond

// claimOutcome is how a claim ended, and so what its waiters do.
type claimOutcome uint8

const (
	// claimSettled lets all waiters go at once: to the new copy if there is
	// one, else to the origin. A wait that times out ends the same way.
	claimSettled claimOutcome = iota
	// claimAbandoned hands the claim to the next waiter.
	claimAbandoned
)

func land(claim *flight.Flight[claimOutcome], outcome claimOutcome) {
	if claim != nil {
		claim.Land(outcome)
	}
}

// Claim is the right to fetch a URL for the whole cluster, while others wait.
type Claim struct {
	own     *flight.Flight[claimOutcome] // if this node is the home
	call    *peer.Call                   // if another is
	cluster *Cluster
}

// Release sends the waiters to the origin. It does nothing on a nil or ended Claim.
func (cl *Claim) Release() {
	if cl == nil {
		return
	}
	land(cl.own, claimSettled)
	if call := cl.take(); call != nil {
		go func() {
			_ = call.Settle(cl.cluster.lifetime, &peer.Request{Release: true}) // the home times out a lost claim
			_ = call.Close()
		}()
	}
}

func (cl *Claim) take() *peer.Call {
	if cl == nil {
		return nil
	}
	call := cl.call
	cl.call = nil
	return call
}

// ClaimRefresh returns the claim on an object of this home, or nil if someone is already fetching it.
func (c *Cluster) ClaimRefresh(id store.ID) *Claim {
	if claim, leader := c.claims.Join(id); leader {
		return &Claim{own: claim}
	}
	return nil
}

// grant gives a peer the claim and sees it through.
func (c *Cluster) grant(ctx context.Context, claim *flight.Flight[claimOutcome], reply *peer.Reply, r *peer.Responder) {
	word, err := r.Grant(reply)
	if err != nil {
		claim.Land(claimAbandoned)
		return
	}
	c.clock.observe(word.Clock)
	answer, outcome := &peer.Reply{}, claimSettled
	if word.Offer != nil {
		answer = c.takeOffer(ctx, r.From, word.Offer)
		// One more fetch serves all the waiters, if this one was lost to a purge or a death.
		if len(answer.Purges) > 0 || c.cfg.Overlay.Avoided(r.From) {
			outcome = claimAbandoned
		}
	}
	claim.Land(outcome)
	r.Send(answer)
}

// Publish makes what was just fetched known to its home, and ends the claim if there is one.
func (c *Cluster) Publish(o *store.Object, claim *Claim, patience *Patience) {
	defer claim.Release()
	if o.Role() == store.Private {
		return
	}
	call := claim.take()
	if o.Role() == store.Home {
		if c.updated(o); call == nil {
			return
		}
	}
	done := make(chan struct{})
	go func() {
		c.offer(o, call)
		close(done)
		c.Passed(o)
	}()
	timeout := time.NewTimer(min(publishWait, patience.left()))
	defer timeout.Stop()
	select {
	case <-done:
	case <-timeout.C:
	}
}

// HandOver offers an object to the node that has become its home.
func (c *Cluster) HandOver(o *store.Object) { c.offer(o, nil) }

// offer asks the home to read an object, over the claim's stream if there is
// one. If no home takes it, this copy is the cluster's only one.
func (c *Cluster) offer(o *store.Object, claim *peer.Call) {
	req := peer.Request{Clock: o.Version, Offer: &peer.Offer{Name: peer.Name(o.ID), Version: o.Version}}
	var reply *peer.Reply
	if claim != nil {
		if claim.Settle(c.lifetime, &req) == nil {
			reply = &claim.Reply
			c.absorb(reply)
		}
		_ = claim.Close()
	}
	if reply == nil {
		_, reply, _ = c.askHome(c.lifetime, o.ID.Key, req, &Patience{})
	}
	if reply == nil || !reply.Taken {
		c.keepAsSole(o.ID)
	}
}

func (c *Cluster) keepAsSole(id store.ID) {
	c.store.SetRole(id, func(role store.Role) store.Role { return max(role, store.Sole) })
}

// takeOffer reads an offered version from the node that has it.
func (c *Cluster) takeOffer(ctx context.Context, from dht.ID, offer *peer.Offer) *peer.Reply {
	id := store.ID(offer.Name)
	if from == c.Self().ID {
		return &peer.Reply{}
	}
	if c.Outdated(id.Key, offer.Version) {
		c.Purge(id.Key)
		return &peer.Reply{Purges: c.purgeNews(id.Key, 0)}
	}
	if held := c.store.Get(id); held != nil && held.Version >= offer.Version && held.Role() != store.Transient {
		return &peer.Reply{Taken: true}
	}
	holder := c.cfg.Overlay.Contact(from)
	o, err := c.Pull(ctx, holder, id, c.homeRole(id.Key), peer.Silence)
	switch {
	case errors.Is(err, store.ErrPurged):
		return &peer.Reply{Purges: c.purgeNews(id.Key, 0)}
	case errors.Is(err, store.ErrNoRoom):
		c.elsewhere.Add(id.Key, holder)
		if outdated := c.store.Get(id); outdated != nil && outdated.Version < offer.Version {
			c.store.Drop(outdated)
		}
	case err == nil:
		c.updated(o)
	}
	return &peer.Reply{Taken: err == nil}
}

// updated follows a new version at the home. Whoever brought it, nobody need wait for another.
func (c *Cluster) updated(o *store.Object) {
	c.elsewhere.Remove(o.ID.Key)
	c.claims.Land(o.ID, claimSettled)
	c.Replicator.Updated(o)
}

// Wanted reports whether anyone reads a download of this node through its home.
func (c *Cluster) Wanted(o *store.Object) bool {
	if !c.Shareable(o.Meta) {
		return false
	}
	_, reply, err := c.askHome(c.lifetime, o.ID.Key, peer.Request{Wanted: new(peer.Name(o.ID))}, &Patience{})
	return err == nil && reply.Wanted
}
