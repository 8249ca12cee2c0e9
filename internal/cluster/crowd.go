package cluster

import (
	"cmp"
	"math/rand/v2"
	"slices"
	"sync"
	"time"

	"github.com/hashicorp/golang-lru/v2/simplelru"

	"github.com/pcache/pcache/internal/dht"
	"github.com/pcache/pcache/internal/keyspace"
	"github.com/pcache/pcache/internal/peer"
	"github.com/pcache/pcache/internal/store"
)

const (
	// A holder sends a body of largeSize or more to maxTakers nodes within
	// crowdWindow. It refers the rest to those, which serve while they download.
	largeSize   = 1 << 20
	maxTakers   = 3
	crowdWindow = 10 * time.Second

	// holderSample is how many holders a referral picks among.
	holderSample = 16
)

// Large reports whether an object's transfer costs more than a further hop.
func Large(o *store.Object) bool {
	arrived, complete := o.Progress()
	return max(o.Size, arrived) >= largeSize || !complete && o.Size == store.UnknownSize
}

// crowds remembers to whom large bodies were sent.
type crowds struct {
	mu     sync.Mutex
	byBody *simplelru.LRU[store.BodyID, *crowd]
}

type crowd struct {
	takers []dht.Contact
	// last is when someone last joined, or was referred during the download.
	last time.Time
	turn int
}

func newCrowds() *crowds {
	byBody, _ := simplelru.NewLRU[store.BodyID, *crowd](maxNotes, nil) // fails only on a size below one
	return &crowds{byBody: byBody}
}

// join counts a node among the takers of a large object. If there are enough
// and it is not forced, join returns the taker whose turn it is instead.
func (c *crowds) join(o *store.Object, node dht.Contact, force bool) []dht.Contact {
	if !Large(o) {
		return nil
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	known, ok := c.byBody.Get(o.Body)
	if _, complete := o.Progress(); !ok || complete && time.Since(known.last) > crowdWindow {
		known = &crowd{}
		c.byBody.Add(o.Body, known)
	}
	if slices.ContainsFunc(known.takers, func(p dht.Contact) bool { return p.ID == node.ID }) {
		return nil
	}
	if len(known.takers) < maxTakers {
		known.takers, known.last = append(known.takers, node), time.Now()
		return nil
	}
	if force {
		return nil
	}
	known.turn++
	return []dht.Contact{known.takers[known.turn%maxTakers]}
}

// standIns returns the holders that should answer for this busy node, if any,
// and whether they may only be about to download.
func (c *Cluster) standIns(o *store.Object, asker dht.ID, mode peer.Mode) (holders []dht.Contact, soon bool) {
	if radius, busy := c.Replicator.Placement(o.ID); busy && mode != peer.Referred {
		holders = c.holdersWithin(o.ID.Key, radius, []dht.ID{asker})
	}
	if len(holders) > 0 || !Large(o) {
		return holders, false
	}
	return c.crowds.join(o, c.cfg.Overlay.Contact(asker), false), true
}

// holdersWithin returns a few of the known nodes within a radius, at random so
// that askers do not herd.
func (c *Cluster) holdersWithin(key keyspace.Key, radius keyspace.Distance, avoid []dht.ID) []dht.Contact {
	holders := c.within(key, radius, avoid, holderSample)
	rand.Shuffle(len(holders), func(i, j int) { holders[i], holders[j] = holders[j], holders[i] })
	return holders[:min(len(holders), maxReferred)]
}

// acquaintance is what past replies told of a node.
type acquaintance struct {
	born      int64
	roundTrip time.Duration
	load      uint32
}

// meet records what a reply tells of its sender.
func (c *Cluster) meet(id dht.ID, req *peer.Request, call *peer.Call) {
	known, _ := c.acquaintances.Peek(id)
	known.born, known.load = call.Born, call.Load
	// Other replies may have waited for an origin or a subtree.
	if call.Usable || req.Gossip != nil || req.Read != nil {
		known.roundTrip = smoothRoundTrip(known.roundTrip, time.Since(call.Sent))
	}
	c.acquaintances.Add(id, known)
}

// smoothRoundTrip follows a fall at once and a rise slowly, since one late reply says little.
func smoothRoundTrip(mean, sample time.Duration) time.Duration {
	if mean == 0 || sample < mean {
		return sample
	}
	return mean + (min(sample, 4*mean)-mean)/4
}

// byPromise sorts holders so that the near and idle come first, after any that were never tried.
func (c *Cluster) byPromise(holders []dht.Contact) []dht.Contact {
	wait := func(p dht.Contact) time.Duration {
		known, _ := c.acquaintances.Peek(p.ID)
		return known.roundTrip * time.Duration(1+known.load)
	}
	slices.SortStableFunc(holders, func(a, b dht.Contact) int { return cmp.Compare(wait(a), wait(b)) })
	return holders
}
