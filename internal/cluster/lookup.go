package cluster

import (
	"context"
	"slices"
	"time"

	"github.com/pcache/pcache/internal/claim"
	"github.com/pcache/pcache/internal/dht"
	"github.com/pcache/pcache/internal/httpcache"
	"github.com/pcache/pcache/internal/keyspace"
	"github.com/pcache/pcache/internal/peer"
	"github.com/pcache/pcache/internal/placement"
	"github.com/pcache/pcache/internal/route"
	"github.com/pcache/pcache/internal/transfer"
)

// RadiusHintTerm is for how many intervals an asker trusts a radius that it was told.
const RadiusHintTerm = 2

type radiusHint struct {
	radius keyspace.Distance
	until  time.Time
}

// Query is a client's request, as the cluster is asked for it.
type Query struct {
	Request *httpcache.Request
	Key     keyspace.Key
	// Claim is the one that the request holds on this node. With it, the request
	// waits for a fetch under way elsewhere, or gets the home's claim too.
	Claim  *claim.Claim
	Budget *route.Budget
}

// Found is the cluster's answer. With neither a usable copy nor a claim, the
// asker goes to the origin on its own account.
type Found struct {
	// Copy is nil if none was found. If it is not Usable it can be validated.
	Copy   *transfer.Copy
	Usable bool
	// Claim, if set, must be passed to Publish or Release.
	Claim *Claim
	// Homeless says that no home was asked, or none answered.
	Homeless bool
	// Hops is how many nodes were asked.
	Hops int
}

// Lookup asks a URL's home, or a replica that it knows of. It never fails: at worst it finds nothing.
func (c *Cluster) Lookup(ctx context.Context, q Query) Found {
	s := search{
		Walk: route.Walk{Router: c.router, Key: q.Key, Budget: q.Budget}, cluster: c, request: q.Request, own: q.Claim,
		lookup: peer.Lookup{Key: q.Key, Constraints: q.Request.Constraints, Mode: peer.Solo, HeadOnly: q.Request.Partial()},
	}
	if q.Claim != nil {
		s.lookup.Mode = peer.Collapse
	}
	// Guessing the commonest Vary saves most lookups a round trip.
	s.selectBy([]string{"accept-encoding"})
	if vary := q.Request.Rule.Vary; len(vary) > 0 {
		s.selectBy(slices.Sorted(slices.Values(vary)))
	}
	if hint, ok := c.radii.Peek(q.Key); ok && time.Now().Before(hint.until) && !q.Request.Reload {
		s.referred = c.router.SortByLatency(placement.Contacts(c.cfg.Transfers.HoldersAround(c.router.Home(q.Key, nil).Key, hint.radius)))
	}
	found := s.run(ctx)
	found.Hops = len(s.Asked)
	return found
}

// search is one lookup under way.
type search struct {
	route.Walk
	cluster *Cluster
	request *httpcache.Request
	own     *claim.Claim
	lookup  peer.Lookup
	// referred holds the holders to try before the home.
	referred []dht.Contact
}

func (s *search) selectBy(vary []string) {
	s.lookup.Selections = append(s.lookup.Selections, peer.Selection{Vary: vary, Variant: s.request.VariantFor(vary)})
}

func (s *search) run(ctx context.Context) Found {
	for s.Continue(ctx) {
		lookup := s.lookup
		lookup.Budget, lookup.Epoch = s.Budget.Left(), s.cluster.entries.Ledger.Epoch(s.Key)
		var found Found
		var done bool
		if len(s.referred) > 0 {
			lookup.Mode = peer.Referred
			found, done = s.askHolder(ctx, &lookup)
		} else if to, remote := s.Next(); remote {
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
	s.cluster.Release(found.Claim)
	return Found{}, false
}

func (s *search) askSelf(ctx context.Context, lookup *peer.Lookup) (Found, bool) {
	a := s.cluster.decide(ctx, lookup, peer.Asker{ID: s.Router.Self().ID, Avoid: s.Avoid}, s.own)
	if s.redirected(a.vary, a.holders) || len(a.closer) > 0 {
		return Found{}, false
	}
	var found Found
	if a.entry != nil && s.request.Selects(&a.entry.Response, a.entry.ID.Variant) {
		found.Copy, found.Usable = transfer.Local(a.entry), a.usable
	}
	if a.claim != nil {
		found.Claim = &Claim{own: a.claim}
	}
	return found, true
}

func (s *search) askPeer(ctx context.Context, to dht.Contact, lookup *peer.Lookup) (Found, bool) {
	c := s.cluster
	reply, answered := route.Step(ctx, &s.Walk, to, lookup)
	if reply != nil {
		c.cfg.Purger.Apply(reply.Purges...)
	}
	if !answered {
		return Found{}, false
	}
	if s.redirected(reply.Vary, peer.Named(reply.Holders)) {
		s.lookup.Soon = reply.Soon
		_ = reply.Call.Close()
		return Found{}, false
	}
	if lookup.Mode != peer.Referred {
		c.router.Reached(to)
	}
	if reply.Radius > 0 {
		c.radii.Add(s.Key, radiusHint{reply.Radius, time.Now().Add(RadiusHintTerm * c.cfg.Interval)})
	}

	var found Found
	if held := c.cfg.Transfers.Remote(to, s.Key, &reply.ReadReply, s.Budget); held != nil && s.accepts(held) {
		// The holder judged no earlier than the request left, so that moment cannot be too strict.
		constraints := s.request.Constraints
		found.Copy = held
		found.Usable = reply.Usable && (held.Satisfies(constraints, reply.Sent) || held.WhileRevalidating(constraints, reply.Sent))
	}
	switch {
	case reply.Body && found.Usable:
		found.Copy.Started(reply.Call)
	case reply.Claim && !found.Usable:
		found.Claim = &Claim{call: reply.Call}
	default:
		_ = reply.Call.Close()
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
	s.referred = s.Router.SortByLatency(slices.DeleteFunc(holders, func(p dht.Contact) bool {
		return p.ID == s.Router.Self().ID || slices.Contains(s.Asked, p.ID) || s.Router.Avoided(p.ID)
	}))
	s.lookup.Insist = s.lookup.Insist || len(s.referred) == 0
	return true
}

// accepts checks a peer's choice of variant, and that this node knows of no purge or change since the copy was fetched.
func (s *search) accepts(held *transfer.Copy) bool {
	ledger := s.cluster.entries.Ledger
	return s.request.Selects(&held.Response, held.ID.Variant) && !ledger.Bars(s.Key, held.URL, held.Epoch) && !ledger.ChangedSince(s.Key, held.Version)
}
