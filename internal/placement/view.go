package placement

import (
	"slices"

	"github.com/pcache/pcache/internal/dht"
	"github.com/pcache/pcache/internal/keyspace"
)

// View is one node's routing table at one moment. It is never changed once made.
type View struct {
	Self  keyspace.Key
	Peers []dht.Contact
	// Buckets holds the peers by the bits that they share with this node,
	// nearest first. That order is the same for every key, so messages down a
	// tree take the same few connections and travel together.
	Buckets [keyspace.Bits][]dht.Contact
}

// NewView arranges a node's peers.
func NewView(self keyspace.Key, peers []dht.Contact) *View {
	v := &View{Self: self, Peers: peers}
	for _, p := range slices.SortedFunc(slices.Values(peers), func(a, b dht.Contact) int { return self.Compare(a.Key, b.Key) }) {
		bucket := self.Bucket(p.Key)
		v.Buckets[bucket] = append(v.Buckets[bucket], p)
	}
	return v
}

// Knows reports whether a node is in the table.
func (v *View) Knows(node dht.Contact) bool {
	return slices.ContainsFunc(v.Buckets[v.Self.Bucket(node.Key)], func(p dht.Contact) bool { return p.ID == node.ID })
}
