package cluster

import (
	"context"
	"errors"
	"math"
	"slices"
	"time"

	"github.com/pcache/pcache/internal/dht"
	"github.com/pcache/pcache/internal/httpcache"
	"github.com/pcache/pcache/internal/keyspace"
	"github.com/pcache/pcache/internal/peer"
	"github.com/pcache/pcache/internal/store"
)

const (
	// neighbourhood is how many of the nodes nearest a key may have been its home.
	neighbourhood = 20
	// heirs is how many of them are asked for spare copies when a nearer node has gone.
	heirs = 8
	// probeWait is the longest that a miss waits for neighbours.
	probeWait = 300 * time.Millisecond
)

// formerHomes returns the nodes that may hold what this one, as home, lacks.
//
// A node can have been the home only while every nearer one was not yet born,
// which leaves three or four, however long ago that was. The first of them
// stands in whenever this node is away, and is the first to hold a replica.
func (c *Cluster) formerHomes(key keyspace.Key, skip []dht.ID) []dht.Contact {
	if c.cfg.Overlay == nil {
		return nil
	}
	always := 1
	if len(skip) > 1 || slices.ContainsFunc(c.cfg.Overlay.Lost(), func(lost keyspace.Key) bool { return key.Compare(lost, c.Self().Key) < 0 }) {
		always = heirs
	}
	var homes []dht.Contact
	oldest := int64(math.MaxInt64)
	for i, p := range c.within(key, keyspace.Everywhere, skip, neighbourhood) {
		known, met := c.acquaintances.Peek(p.ID)
		if i < always || !met || known.born <= oldest {
			homes = append(homes, p)
		}
		if met {
			oldest = min(oldest, known.born)
		}
	}
	return homes
}

// sighting is what a neighbour has of a URL.
type sighting struct {
	holder dht.Contact
	meta   *store.Meta
	vary   []string
}

// probe asks the former homes of a key, all at once, and returns what they have.
func (c *Cluster) probe(ctx context.Context, q peer.Lookup, asker dht.ID, avoid []dht.ID) []sighting {
	neighbours := c.formerHomes(q.Key, append(slices.Clone(avoid), asker))
	if len(neighbours) == 0 {
		return nil
	}
	q.Mode, q.Epoch = peer.Probe, c.store.Epoch(q.Key)
	answers := make(chan sighting, len(neighbours))
	for _, p := range neighbours {
		// The question outlives the wait, so that a silent node is found out.
		go func() {
			seen := sighting{holder: p}
			if call, err := c.Ask(c.lifetime, p, peer.Request{Lookup: &q}, peer.Silence); err == nil {
				seen.meta, seen.vary = c.headOf(call, q.Key), call.Vary
				_ = call.Close()
			}
			answers <- seen
		}()
	}
	ctx, cancel := context.WithTimeout(ctx, min(probeWait, q.Patience))
	defer cancel()
	var sightings []sighting
	for range neighbours {
		select {
		case seen := <-answers:
			if seen.meta != nil || seen.vary != nil {
				sightings = append(sightings, seen)
			}
		case <-ctx.Done():
			return sightings
		}
	}
	return sightings
}

// adopt takes the best copy that the neighbours have. It returns their Vary if
// the lookup lacks a selection for it.
func (c *Cluster) adopt(ctx context.Context, q *peer.Lookup, asker dht.ID, avoid []dht.ID) (vary []string) {
	var best sighting
	for _, seen := range c.probe(ctx, *q, asker, avoid) {
		switch meta := seen.meta; {
		case meta == nil:
			vary = seen.vary
		case !meta.HasValidator() && !meta.Satisfies(httpcache.Needs(q.Needs), time.Now()):
		case best.meta == nil || meta.Version > best.meta.Version:
			best = seen
		}
	}
	if best.meta == nil {
		return vary
	}
	if _, err := c.Pull(ctx, best.holder, best.meta.ID, c.homeRole(q.Key), probeWait); errors.Is(err, store.ErrNoRoom) {
		c.elsewhere.Add(q.Key, best.holder)
	}
	return nil
}
