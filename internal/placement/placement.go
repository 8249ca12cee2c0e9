// Package placement says which nodes should hold a key, and in what order: the nearest
// is its home, and the next ones its acceleration nodes. It does no I/O and keeps no state.
package placement

import (
	"math"
	"math/bits"
	"slices"

	"github.com/pcache/pcache/internal/dht"
	"github.com/pcache/pcache/internal/keyspace"
)

// Nearest returns up to n of the candidates that are within radius of key and eligible, nearest first.
func Nearest(key keyspace.Key, radius keyspace.Distance, n int, eligible func(dht.ID) bool, candidates ...[]dht.Contact) []dht.Contact {
	var best []dht.Contact
	for _, list := range candidates {
		for i := range list {
			p := &list[i]
			distance := key.Distance(p.Key)
			if distance > radius || len(best) == n && distance >= key.Distance(best[n-1].Key) {
				continue
			}
			at, duplicate := slices.BinarySearchFunc(best, p.Key, func(a dht.Contact, b keyspace.Key) int { return key.Compare(a.Key, b) })
			if !duplicate && eligible(p.ID) {
				best = slices.Insert(best, at, *p)
				best = best[:min(len(best), n)]
			}
		}
	}
	return best
}

// View is one node's routing table at one moment. It is never changed once made.
type View struct {
	Self  keyspace.Key
	Peers []dht.Contact
	// Buckets holds the peers by the bits that they share with this node,
	// nearest first. That order is the same for every key, so messages down a
	// tree take the same few connections and travel together.
	Buckets [keyspace.Bits][]dht.Contact
	// occupied has a bit for each bucket with a peer. A key that differs from Self in such a bit is nearer to that peer.
	occupied uint64
}

// NewView arranges a node's peers.
func NewView(self keyspace.Key, peers []dht.Contact) *View {
	v := &View{Self: self, Peers: peers}
	for _, p := range slices.SortedFunc(slices.Values(peers), func(a, b dht.Contact) int { return self.Compare(a.Key, b.Key) }) {
		bucket := self.Bucket(p.Key)
		if v.Buckets[bucket] = append(v.Buckets[bucket], p); self.Distance(p.Key) != 0 {
			v.occupied |= 1 << (keyspace.Bits - 1 - bucket)
		}
	}
	return v
}

// IsHome reports whether the node knows of none nearer to the keys with this prefix.
func (v *View) IsHome(prefix uint64) bool { return (prefix^v.Self.Prefix())&v.occupied == 0 }

// Share returns the part of all keys whose home is this node.
func (v *View) Share() float64 { return math.Ldexp(1, -bits.OnesCount64(v.occupied)) }

// Knows reports whether a node is in the table.
func (v *View) Knows(node dht.Contact) bool {
	return slices.ContainsFunc(v.Buckets[v.Self.Bucket(node.Key)], func(p dht.Contact) bool { return p.ID == node.ID })
}

// FormerHomes picks, from a key's neighbours in order of distance, those that may hold what its home lacks.
//
// A node can have been the home only while every nearer one was not yet born, which leaves three or
// four, however long ago that was. The first few are picked in any case, as are those of unknown birth.
func FormerHomes(neighbours []dht.Contact, first int, born func(dht.ID) (moment int64, known bool)) (homes []dht.Contact) {
	// Clones were all born at the same moment. Were there no limit, a miss would ask all of them.
	const maxTwins = 3
	oldest, twins := int64(math.MaxInt64), 0
	for i, p := range neighbours {
		moment, known := born(p.ID)
		if known && moment == oldest {
			twins++
		}
		if i < first || !known || moment < oldest || moment == oldest && twins <= maxTwins {
			homes = append(homes, p)
		}
		if known {
			oldest = min(oldest, moment)
		}
	}
	return homes
}
