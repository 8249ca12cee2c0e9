package transfer

import (
	"cmp"
	"math/rand/v2"
	"slices"
	"sync"
	"time"

	"github.com/hashicorp/golang-lru/v2/simplelru"

	"github.com/pcache/pcache/internal/blob"
	"github.com/pcache/pcache/internal/dht"
	"github.com/pcache/pcache/internal/entry"
	"github.com/pcache/pcache/internal/keyspace"
	"github.com/pcache/pcache/internal/peer"
	"github.com/pcache/pcache/internal/placement"
	"github.com/pcache/pcache/internal/popularity"
	"github.com/pcache/pcache/internal/timing"
)

const (
	// A holder sends a body of largeSize or more to maxTakers nodes within
	// timing.Crowd. It refers the rest to those, which serve while they download.
	largeSize = 1 << 20
	maxTakers = 3

	// HolderSample is how many holders a referral picks among.
	HolderSample = 16
	// worthAHop is the most of its home's load that a replica may have, to be sent a request.
	worthAHop = 0.9
)

// Large reports whether an entry's transfer costs more than a further hop.
func Large(e *entry.Entry) bool {
	arrived, complete := e.Blob.Progress()
	return !e.InPieces && max(e.Size, arrived) >= largeSize || !complete && e.Size == blob.UnknownSize
}

// crowds remembers to whom large bodies were sent.
type crowds struct {
	mu     sync.Mutex
	byBody *simplelru.LRU[entry.BodyID, *crowd]
}

type crowd struct {
	takers []dht.Contact
	// last is when someone last joined, or was referred during the download.
	last time.Time
	turn int
}

func newCrowds() *crowds {
	byBody, _ := simplelru.NewLRU[entry.BodyID, *crowd](maxHints, nil) // fails only on a size below one
	return &crowds{byBody: byBody}
}

// join counts a node among the takers of a large entry. If there are enough
// and it is not forced, join returns the taker whose turn it is instead.
func (c *crowds) join(e *entry.Entry, node dht.Contact, force bool) []dht.Contact {
	if !Large(e) {
		return nil
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	known, ok := c.byBody.Get(e.BodyID)
	if _, complete := e.Blob.Progress(); !ok || complete && time.Since(known.last) > timing.Crowd {
		known = &crowd{}
		c.byBody.Add(e.BodyID, known)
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

// StandIns returns the holders that should answer in place of this busy node, if any,
// and whether they may only be about to download.
func (t *Transfers) StandIns(e *entry.Entry, asker dht.ID, mode peer.Mode) (holders []dht.Contact, soon bool) {
	if replicas := t.holdings.Demand.Replicas(e.ID); replicas.Placed && replicas.Radius > 0 && mode != peer.Referred {
		if _, busy := t.router.Load.Busy(); busy {
			if replica := Relief(t.router.Load, t.HoldersAround(t.router.Self().Key, replicas.Radius, asker)); replica != nil {
				return []dht.Contact{replica.Contact}, false
			}
		}
	}
	if !Large(e) {
		return nil, false
	}
	return t.crowds.join(e, t.router.Contact(asker), false), true
}

// Relief returns the idlest of a few replicas, if the home with this load is busy and that one is clearly less so.
func Relief(load *popularity.Load, replicas []*placement.Member) *placement.Member {
	own, busy := load.Busy()
	if !busy || len(replicas) == 0 {
		return nil
	}
	idlest := slices.MinFunc(replicas, func(a, b *placement.Member) int { return cmp.Compare(load.Of(string(a.ID)), load.Of(string(b.ID))) })
	if load.Of(string(idlest.ID)) > worthAHop*own {
		return nil
	}
	load.Refer(string(idlest.ID), idlest.Weight)
	return idlest
}

// HoldersAround returns a few of the nodes within a radius of a home, at random so that askers do not herd.
func (t *Transfers) HoldersAround(home keyspace.Key, radius keyspace.Distance, avoid ...dht.ID) []*placement.Member {
	holders := t.router.Around(home, radius, HolderSample, avoid...)
	rand.Shuffle(len(holders), func(i, j int) { holders[i], holders[j] = holders[j], holders[i] })
	return holders[:min(len(holders), peer.MaxNamed)]
}
