package cluster

import (
	"context"
	"slices"
	"time"

	"github.com/pcache/pcache/internal/dht"
	"github.com/pcache/pcache/internal/httpcache"
	"github.com/pcache/pcache/internal/keyspace"
	"github.com/pcache/pcache/internal/peer"
	"github.com/pcache/pcache/internal/store"
)

// radiusHintTerm is for how many intervals an asker trusts a radius that it was told.
const radiusHintTerm = 2

type radiusHint struct {
	radius keyspace.Distance
	until  time.Time
}

// Query is a client's request, as the cluster is asked for it.
type Query struct {
	Request *httpcache.Request
	Key     keyspace.Key
	// Collapse waits for a fetch under way, or takes the claim to make one.
	Collapse bool
	// HeadOnly leaves the body to be opened later, if at all.
	HeadOnly bool
	Patience *Patience
}

// Found is the cluster's answer. With neither a usable copy nor a claim, the
// asker goes to the origin on its own account.
type Found struct {
	// Copy is nil if none was found. If it is not Usable it can be validated.
	Copy   *Copy
	Usable bool
	// Claim, if set, must be passed to Publish or released.
	Claim *Claim
	// Homeless says that no home was asked, or none answered.
	Homeless bool
	// Hops is how many nodes were asked.
	Hops int
}

// Lookup routes toward a URL's home until a holder answers. It never fails:
// at worst it finds nothing.
func (c *Cluster) Lookup(ctx context.Context, q Query) Found {
	s := search{
		route: route{cluster: c, key: q.Key, patience: q.Patience}, request: q.Request,
		lookup: peer.Lookup{Key: q.Key, Needs: peer.Needs(q.Request.Needs), Mode: peer.Solo, HeadOnly: q.HeadOnly},
	}
	if q.Collapse {
		s.lookup.Mode = peer.Collapse
	}
	// Guessing the commonest Vary saves most lookups a round trip.
	s.selectBy([]string{"accept-encoding"})
	if hint, ok := c.radii.Peek(q.Key); ok && time.Now().Before(hint.until) && !q.Request.Reload {
		s.referred = c.byPromise(c.holdersWithin(q.Key, hint.radius, nil))
	}
	found := s.run(ctx)
	found.Hops = len(s.asked)
	return found
}

// search is one lookup under way.
type search struct {
	route
	request *httpcache.Request
	lookup  peer.Lookup
	// referred holds the holders to try before the home.
	referred []dht.Contact
}

func (s *search) selectBy(vary []string) {
	variant := httpcache.VariantOf(s.request.URL, vary, s.request.Header)
	s.lookup.Selections = append(s.lookup.Selections, peer.Selection{Vary: vary, Variant: variant})
}

func (s *search) run(ctx context.Context) Found {
	for !s.exhausted(ctx) {
		lookup := s.lookup
		lookup.Patience, lookup.Epoch = s.patience.left(), s.cluster.store.Epoch(s.key)
		var found Found
		var done bool
		if len(s.referred) > 0 {
			lookup.Mode = peer.Referred
			found, done = s.askHolder(ctx, &lookup)
		} else if to, remote := s.next(); remote {
			found, done = s.askPeer(ctx, to, &lookup)
		} else {
			found, done = s.askSelf(ctx, &lookup)
		}
		if done {
			return found
		}
	}
	return Found{Homeless: true}
}

// askHolder follows a referral. If that leads nowhere, the home must answer itself.
func (s *search) askHolder(ctx context.Context, lookup *peer.Lookup) (Found, bool) {
	holder, selections := s.referred[0], len(s.lookup.Selections)
	s.referred = nil
	found, _ := s.askPeer(ctx, holder, lookup)
	switch {
	case found.Usable:
		return found, true
	case len(s.lookup.Selections) > selections:
		s.referred = []dht.Contact{holder}
	case len(s.referred) == 0:
		s.lookup.Insist = true
	}
	found.Claim.Release()
	return Found{}, false
}

func (s *search) askSelf(ctx context.Context, lookup *peer.Lookup) (Found, bool) {
	c := s.cluster
	v := c.decide(ctx, lookup, c.Self().ID, s.avoid)
	if s.redirected(v.vary, v.holders) || len(v.closer) > 0 {
		return Found{}, false
	}
	found := Found{Usable: v.usable}
	if v.object != nil {
		found.Copy = CopyOf(v.object)
	}
	if v.claim != nil {
		found.Claim = &Claim{own: v.claim}
	}
	return found, true
}

func (s *search) askPeer(ctx context.Context, to dht.Contact, lookup *peer.Lookup) (Found, bool) {
	c := s.cluster
	call := s.ask(ctx, to, peer.Request{Lookup: lookup})
	if call == nil {
		return Found{}, false
	}
	if s.redirected(call.Vary, contacts(call.Holders)) {
		s.lookup.Soon = call.Soon
		_ = call.Close()
		return Found{}, false
	}
	if lookup.Mode != peer.Referred && !c.View().knows(to) {
		c.links.reached(to)
	}
	if call.Radius > 0 {
		c.radii.Add(s.key, radiusHint{call.Radius, time.Now().Add(radiusHintTerm * c.cfg.Interval)})
	}

	var found Found
	if meta := c.headOf(call, s.key); meta != nil && s.answers(meta) {
		found.Copy = &Copy{Meta: meta, cluster: c, holder: to, patience: s.patience, arrived: call.Arrived}
		// The holder judged no earlier than the request left, so that moment cannot be too strict.
		needs := s.request.Needs
		found.Usable = call.Usable && (meta.Satisfies(needs, call.Sent) || meta.WhileRevalidating(needs, call.Sent))
	}
	switch {
	case call.Body && found.Usable:
		found.Copy.started = call
	case call.Claim && !found.Usable:
		found.Claim = &Claim{call: call, cluster: c}
	default:
		_ = call.Close()
	}
	return found, true
}

// redirected reports whether an answer calls for another question, and prepares it.
func (s *search) redirected(vary []string, holders []dht.Contact) bool {
	if len(vary) > 0 {
		s.selectBy(vary)
		return true
	}
	if len(holders) == 0 {
		return false
	}
	c := s.cluster
	s.referred = c.byPromise(slices.DeleteFunc(holders, func(p dht.Contact) bool {
		return p.ID == c.Self().ID || slices.Contains(s.asked, p.ID) || c.cfg.Overlay.Avoided(p.ID)
	}))
	s.lookup.Insist = s.lookup.Insist || len(s.referred) == 0
	return true
}

// answers checks a peer's choice of variant, and that no purge bars the copy.
func (s *search) answers(meta *store.Meta) bool {
	return s.request.Selects(&meta.Response, meta.ID.Variant) && meta.Epoch >= s.cluster.store.Epoch(s.key)
}

// headOf returns the head in a reply, if it is sound, for key, and from an
// origin that this node too takes for public.
func (c *Cluster) headOf(call *peer.Call, key keyspace.Key) *store.Meta {
	if call.Head == nil {
		return nil
	}
	meta, err := call.Head.Meta(call.Sent)
	if err != nil {
		c.cfg.Log.Warn("a peer sent an invalid object", "error", err)
		return nil
	}
	if meta.ID.Key != key || meta.Body == (store.BodyID{}) || !plausible(max(meta.Version, meta.Epoch)) ||
		!c.Shareable(meta) || !c.cfg.Origins.SeemsPublic(meta.URL) {
		return nil
	}
	c.clock.observe(meta.Version)
	return meta
}
