package route

import (
	"slices"

	"github.com/pcache/pcache/internal/dht"
	"github.com/pcache/pcache/internal/keyspace"
	"github.com/pcache/pcache/internal/peer"
	"github.com/pcache/pcache/internal/placement"
)

// This file asks the roster about live nodes.

// heirs is how many of a lost home's neighbours are asked for their replicas.
const heirs = 8

// Live reports whether a node is not known to be down.
func (r *Router) Live(id dht.ID) bool { return !r.Avoided(id) }

func (r *Router) liveBut(avoid []dht.ID) placement.Eligible {
	return func(id dht.ID) bool { return !slices.Contains(avoid, id) && r.Live(id) }
}

// IsHome reports whether this node is the home of key.
func (r *Router) IsHome(key keyspace.Key) bool { return r.Roster().IsHome(key.Prefix(), r.Live) }

// Home returns the home of a key, passing over the nodes in avoid. It may be this node.
func (r *Router) Home(key keyspace.Key, avoid []dht.ID) placement.Ranked {
	roster := r.Roster()
	self := placement.Ranked{Member: roster.Self, Score: roster.Score(key)}
	return append(roster.Best(key, self.Score, 1, r.liveBut(avoid)), self)[0]
}

// Closer returns a few nodes that an asker should rather take for the home of key than this one.
func (r *Router) Closer(key keyspace.Key, asker peer.Asker) (closer []dht.Contact) {
	roster, eligible := r.Roster(), r.liveBut(asker.Avoid)
	if asker.Older {
		return placement.Contacts(placement.Nearest(roster.Members, key, max(key.Distance(roster.Self.Key), 1)-1, peer.MaxNamed, eligible))
	}
	for _, m := range roster.Best(key, roster.Score(key), peer.MaxNamed, eligible) {
		closer = append(closer, m.Contact)
	}
	return closer
}

// OlderHome returns the node that the release without weights takes for the home of key, if that node runs that release.
func (r *Router) OlderHome(key keyspace.Key) (dht.Contact, bool) {
	if roster := r.Roster(); roster.Mixed {
		nearest := placement.Nearest(roster.Members, key, keyspace.Everywhere, 1, r.Live)[0]
		return nearest.Contact, nearest.PlacesByXOR()
	}
	return dht.Contact{}, false
}

// Around returns up to n holders within radius of a home, nearest first. They may include the home, but not this node.
func (r *Router) Around(home keyspace.Key, radius keyspace.Distance, n int, avoid ...dht.ID) []*placement.Member {
	roster := r.Roster()
	return placement.Nearest(roster.Holders, home, radius, n, r.liveBut(append(avoid, roster.Self.ID)))
}

// FormerHomes returns the nodes that may hold what this one, as home, lacks. Where a better home has gone, they include its neighbours, which had its replicas.
func (r *Router) FormerHomes(key keyspace.Key, asker peer.Asker) []dht.Contact {
	roster := r.roster.Load()
	eligible, own := r.liveBut(append(slices.Clone(asker.Avoid), asker.ID, roster.Self.ID)), roster.Score(key)
	homes := roster.FormerHomes(key, eligible)

	gone := roster.Best(key, own, 1, func(id dht.ID) bool { return id != asker.ID && !eligible(id) })
	for _, m := range roster.departed {
		if score := placement.ScoreOf(key, m.Key, m.Weight); score < own && !m.PlacesByXOR() && (len(gone) == 0 || score < gone[0].Score) {
			gone = []placement.Ranked{{Member: m, Score: score}}
		}
	}
	for _, lost := range gone {
		near := func(members []*placement.Member) []*placement.Member {
			return placement.Nearest(members, lost.Key, keyspace.Everywhere, heirs, eligible)
		}
		// Only holders have replicas, but any member may have a local copy.
		for _, m := range append(near(roster.Holders), near(roster.Members)...) {
			if !slices.Contains(homes, m) {
				homes = append(homes, m)
			}
		}
	}
	return placement.Contacts(homes)
}
