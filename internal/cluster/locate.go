package cluster

import (
	"context"
	"slices"

	"github.com/pcache/pcache/internal/dht"
	"github.com/pcache/pcache/internal/keyspace"
	"github.com/pcache/pcache/internal/peer"
	"github.com/pcache/pcache/internal/store"
)

// Location is where the cluster holds a URL.
type Location struct {
	Home dht.Contact
	// Version is the home's, or zero if it holds none. Rate is requests in a second.
	Version uint64
	Rate    float64
	// Holders is sorted by distance from the key.
	Holders []Holder
}

// Holder is one node's copy.
type Holder struct {
	Node    dht.Contact
	Role    string
	Version uint64
}

// Locate asks a URL's home, and then every node, what they hold of it.
func (c *Cluster) Locate(ctx context.Context, key keyspace.Key) (Location, error) {
	home, reply, err := c.askHome(ctx, key, peer.Request{Locate: &key}, &Patience{})
	if err != nil {
		return Location{}, err
	}
	location := Location{Home: home, Version: reply.Version, Rate: reply.Rate}
	if o := c.Newest(key); o != nil {
		location.Holders = []Holder{{c.Self(), c.RoleOf(o).String(), o.Version}}
	}
	for _, holding := range c.flood(ctx, peer.Flood{Survey: &key}).Holdings {
		if node, err := holding.Node.Check(); err == nil && node.ID != c.Self().ID {
			location.Holders = append(location.Holders, Holder{node, holding.Role, holding.Version})
		}
	}
	slices.SortFunc(location.Holders, func(a, b Holder) int { return key.Compare(a.Node.Key, b.Node.Key) })
	return location, nil
}

func (c *Cluster) describe(key keyspace.Key) *peer.Reply {
	reply := &peer.Reply{Rate: c.Replicator.Rate(key)}
	if o := c.Newest(key); o != nil {
		reply.Version = o.Version
	}
	return reply
}

// Newest returns this node's highest version of a URL, over all variants, or nil.
func (c *Cluster) Newest(key keyspace.Key) (newest *store.Object) {
	for _, o := range c.store.Variants(key) {
		if o.Role() != store.Transient && (newest == nil || o.Version > newest.Version) {
			newest = o
		}
	}
	return newest
}
