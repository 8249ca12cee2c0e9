package cluster

import (
	"context"
	"errors"
	"slices"
	"time"

	"github.com/pcache/pcache/internal/dht"
	"github.com/pcache/pcache/internal/keyspace"
	"github.com/pcache/pcache/internal/peer"
	"github.com/pcache/pcache/internal/store"
)

const (
	// totalPatience is what silent peers may cost one request, all together.
	totalPatience = 850 * time.Millisecond
	// A peer's first sign of life may take half the patience that is left, but
	// no less than minPatience, which allows for one beat.
	minPatience = 150 * time.Millisecond

	// maxSteps bounds the questions of one request, whatever peers answer.
	maxSteps = 24
	// maxReferred is how many nodes a referral names.
	maxReferred = 3
)

var errNoRoute = errors.New("no node near the key answers")

// Patience is the time that one request has lost to silent peers. The zero
// value has lost none.
type Patience struct{ lost time.Duration }

func (p *Patience) left() time.Duration { return totalPatience - p.lost }

// Note charges the silence, if that is what err was.
func (p *Patience) Note(err error) {
	if errors.Is(err, peer.ErrSilent) {
		p.lost += peer.Silence
	}
}

// askPatiently is Ask, charged to a request's patience.
func (c *Cluster) askPatiently(ctx context.Context, to dht.Contact, req peer.Request, p *Patience) (*peer.Call, error) {
	if p.left() < minPatience {
		return nil, errNoRoute
	}
	start := time.Now()
	call, err := c.Ask(ctx, to, req, max(p.left()/2, minPatience))
	if err != nil {
		p.lost += min(time.Since(start), peer.Silence)
	}
	return call, err
}

// route is one walk toward a key. The asker takes every step itself, and only
// ever to a node nearer than the one that named it, so there can be no loop.
type route struct {
	cluster  *Cluster
	key      keyspace.Key
	patience *Patience
	named    []dht.Contact
	avoid    []dht.ID
	asked    []dht.ID
	steps    int
}

// next returns the nearest live node known, or false if that is this one.
func (r *route) next() (dht.Contact, bool) {
	c := r.cluster
	candidates := c.closer(r.key, r.avoid, 1)
	for _, p := range r.named {
		if !slices.Contains(r.avoid, p.ID) && r.key.Compare(p.Key, c.Self().Key) < 0 {
			candidates = append(candidates, p)
		}
	}
	if len(candidates) == 0 {
		return dht.Contact{}, false
	}
	return nearest(r.key, candidates, 1)[0], true
}

// exhausted reports whether the walk must end without an answer.
func (r *route) exhausted(ctx context.Context) bool {
	r.steps++
	return r.steps > maxSteps || r.patience.left() < minPatience || ctx.Err() != nil
}

// ask puts a question to one node. It returns nil if the walk goes on,
// because the node failed or named nearer ones.
func (r *route) ask(ctx context.Context, to dht.Contact, req peer.Request) *peer.Call {
	if !slices.Contains(r.asked, to.ID) {
		r.asked = append(r.asked, to.ID)
	}
	req.Avoid = r.avoid
	call, err := r.cluster.askPatiently(ctx, to, req, r.patience)
	if err != nil || call.Unknown {
		r.avoid = append(r.avoid, to.ID)
		return nil
	}
	if len(call.Closer) == 0 {
		return call
	}
	_ = call.Close()
	for _, p := range contacts(call.Closer) {
		if r.cluster.cfg.Overlay.Avoided(p.ID) {
			r.avoid = append(r.avoid, p.ID)
		} else {
			r.named = append(r.named, p)
		}
	}
	return nil
}

// contacts returns the valid ones among the first that a peer named.
func contacts(named []peer.Contact) []dht.Contact {
	var valid []dht.Contact
	for _, p := range named[:min(len(named), maxReferred)] {
		if contact, err := p.Check(); err == nil {
			valid = append(valid, contact)
		}
	}
	return valid
}

func encodeContacts(nodes []dht.Contact) []peer.Contact {
	var encoded []peer.Contact
	for _, node := range nodes {
		encoded = append(encoded, peer.ContactOf(node))
	}
	return encoded
}

// askHome puts a question to the home of key, which may be this node.
func (c *Cluster) askHome(ctx context.Context, key keyspace.Key, req peer.Request, p *Patience) (dht.Contact, *peer.Reply, error) {
	walk := route{cluster: c, key: key, patience: p}
	for !walk.exhausted(ctx) {
		to, remote := walk.next()
		if !remote {
			req.Avoid = walk.avoid
			return c.Self(), c.answerAsHome(ctx, c.Self().ID, &req), nil
		}
		if call := walk.ask(ctx, to, req); call != nil {
			return to, &call.Reply, nil
		}
	}
	return dht.Contact{}, nil, errNoRoute
}

// answerAsHome answers a question for a key's home, or names nearer nodes.
func (c *Cluster) answerAsHome(ctx context.Context, from dht.ID, req *peer.Request) *peer.Reply {
	var key keyspace.Key
	var answer func() *peer.Reply
	switch {
	case req.Offer != nil:
		key, answer = req.Offer.Name.Key, func() *peer.Reply { return c.takeOffer(ctx, from, req.Offer) }
	case req.Invalidate != nil:
		key, answer = *req.Invalidate, func() *peer.Reply { return c.purgeIfHeld(ctx, key, from, req.Avoid) }
	case req.Locate != nil:
		key, answer = *req.Locate, func() *peer.Reply { return c.describe(key) }
	case req.Wanted != nil:
		key, answer = req.Wanted.Key, func() *peer.Reply {
			o := c.store.Get(store.ID(*req.Wanted))
			return &peer.Reply{Wanted: o != nil && o.HasAudience()}
		}
	default:
		return &peer.Reply{Unknown: true}
	}
	if closer := c.closer(key, req.Avoid, maxReferred); len(closer) > 0 {
		return &peer.Reply{Closer: encodeContacts(closer)}
	}
	return answer()
}
