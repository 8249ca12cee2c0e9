package cluster

import (
	"slices"

	"github.com/pcache/pcache/internal/dht"
	"github.com/pcache/pcache/internal/keyspace"
	"github.com/pcache/pcache/internal/origin"
	"github.com/pcache/pcache/internal/store"
)

// View is the routing table at one moment. It is never changed once made.
type View struct {
	self  keyspace.Key
	Peers []dht.Contact
	// Buckets holds the peers by the bits that they share with this node,
	// nearest first. That order is the same for every key, so messages down a
	// tree take the same few connections and travel together.
	Buckets   [keyspace.Bits][]dht.Contact
	Territory keyspace.Territory
}

// View returns the present routing table.
func (c *Cluster) View() *View {
	var peers []dht.Contact
	if c.cfg.Overlay != nil {
		peers = c.cfg.Overlay.Peers()
	}
	self, view := c.Self().Key, c.cached.Load()
	if view != nil && view.self == self && len(view.Peers) == len(peers) && (len(peers) == 0 || &view.Peers[0] == &peers[0]) {
		return view
	}
	view = &View{self: self, Peers: peers}
	var keys []keyspace.Key
	for _, p := range nearest(self, slices.Clone(peers), len(peers)) {
		bucket := self.Bucket(p.Key)
		view.Buckets[bucket] = append(view.Buckets[bucket], p)
		keys = append(keys, p.Key)
	}
	view.Territory = keyspace.NewTerritory(self, keys)
	c.cached.Store(view)
	return view
}

// knows reports whether a node is in the table.
func (v *View) knows(node dht.Contact) bool {
	return slices.ContainsFunc(v.Buckets[v.self.Bucket(node.Key)], func(p dht.Contact) bool { return p.ID == node.ID })
}

// nearest sorts contacts by their distance from key, and returns the first n.
func nearest(key keyspace.Key, contacts []dht.Contact, n int) []dht.Contact {
	slices.SortFunc(contacts, func(a, b dht.Contact) int { return key.Compare(a.Key, b.Key) })
	return contacts[:min(n, len(contacts))]
}

// within returns up to n of the table's members and the links that are no
// farther from key than radius, nearest first, but for those to avoid.
func (c *Cluster) within(key keyspace.Key, radius keyspace.Distance, avoid []dht.ID, n int) []dht.Contact {
	var best []dht.Contact
	for _, known := range [...][]dht.Contact{c.View().Peers, c.links.active()} {
		for i := range known {
			p := &known[i]
			distance := key.Distance(p.Key)
			if distance > radius || len(best) == n && distance >= key.Distance(best[n-1].Key) {
				continue
			}
			at, duplicate := slices.BinarySearchFunc(best, p.Key, func(a dht.Contact, b keyspace.Key) int { return key.Compare(a.Key, b) })
			if !duplicate && !slices.Contains(avoid, p.ID) && !c.cfg.Overlay.Avoided(p.ID) {
				best = slices.Insert(best, at, *p)
				best = best[:min(len(best), n)]
			}
		}
	}
	return best
}

// closer returns up to n known nodes that are nearer to key than this one.
func (c *Cluster) closer(key keyspace.Key, avoid []dht.ID, n int) []dht.Contact {
	return c.within(key, key.Distance(c.Self().Key), avoid, n)
}

// IsHome reports whether this node knows of none nearer to key.
func (c *Cluster) IsHome(key keyspace.Key) bool { return c.View().Territory.Contains(key.Prefix()) }

// Shareable reports whether an object may leave this node.
func (c *Cluster) Shareable(meta *store.Meta) bool {
	return c.cfg.Origins.Guard.Class(meta.Source) == origin.Public
}

// RoleFor returns the role in which to store an object that a client asked for.
func (c *Cluster) RoleFor(meta *store.Meta) store.Role {
	switch {
	case !c.Shareable(meta):
		return store.Private
	case c.IsHome(meta.ID.Key):
		return store.Home
	case c.cfg.KeepLocal:
		return store.Local
	}
	return store.Transient
}

// homeRole is the role of a copy held as home, if only while a nearer node is silent.
func (c *Cluster) homeRole(key keyspace.Key) store.Role {
	if c.IsHome(key) {
		return store.Home
	}
	return store.Sole
}

// RoleOf returns an object's role, making it the home copy if the nearer nodes have gone.
func (c *Cluster) RoleOf(o *store.Object) store.Role {
	if role := o.Role(); role == store.Home || role == store.Transient || !c.IsHome(o.ID.Key) || !c.Shareable(o.Meta) {
		return role
	}
	c.store.SetRole(o.ID, func(store.Role) store.Role { return store.Home })
	return store.Home
}

// Demote ends a duty: the object becomes an ordinary local copy, if those are kept.
func (c *Cluster) Demote(id store.ID, from store.Role) {
	if !c.cfg.KeepLocal {
		c.store.DropIn(id, from)
		return
	}
	c.store.SetRole(id, func(role store.Role) store.Role {
		if role == from {
			return store.Local
		}
		return role
	})
}

// Served records that a stored object answered a request, of a client or a peer.
func (c *Cluster) Served(o *store.Object) {
	c.store.Touch(o)
	switch c.RoleOf(o) {
	case store.Home:
		c.cfg.Metrics.AnsweredHome.Inc()
	case store.Replica:
		c.cfg.Metrics.AnsweredReplica.Inc()
	default:
		return
	}
	c.Replicator.Answered(o)
}
