package dht

import (
	"slices"
	"sync/atomic"
	"time"

	kbucket "github.com/libp2p/go-libp2p-kbucket"
	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/pcache/pcache/internal/keyspace"
)

const (
	// BucketSize is Kademlia's k, and also how many nearest nodes are neighbours.
	BucketSize = 20
	// sparseBucket is the size below which a bucket is worth a lookup at once.
	sparseBucket = 4
	// maxFullBuckets is how many buckets a cluster of about 150 nodes has, beside the neighbours'.
	maxFullBuckets = 3
)

// member is a node that is connected, or being redialled.
type member struct {
	Contact
	listed    bool         // in the table; otherwise an extra
	redialled time.Time    // when its connection last broke
	insisted  time.Time    // when it last declined to be trimmed
	used      atomic.Int64 // when it last had traffic, in Unix seconds
}

// table decides which members fill the buckets, and keeps kad-dht's routing
// table in step. Left to itself that one keeps the dead, drops the slow, and
// turns away a neighbour whose bucket is full.
type table struct {
	self    keyspace.Key
	routing *kbucket.RoutingTable
	members map[ID]*member
	listed  []*member // nearest first
	sizes   [keyspace.Bits]int
}

// rank returns how many listed members are nearer than key.
func (t *table) rank(key keyspace.Key) int {
	i, _ := slices.BinarySearchFunc(t.listed, key, func(m *member, key keyspace.Key) int {
		return t.self.Compare(m.Key, key)
	})
	return i
}

// needs reports whether routing depends on having a node at key, beside the
// others that its bucket holds.
func (t *table) needs(key keyspace.Key) bool {
	return t.rank(key) < BucketSize || t.sizes[t.self.Bucket(key)] < sparseBucket
}

// offer lists m if it is a neighbour, or if its bucket has less than twice what is worth filling.
func (t *table) offer(m *member) {
	if m.listed {
		return
	}
	bucket, rank := t.self.Bucket(m.Key), t.rank(m.Key)
	if rank >= BucketSize && t.sizes[bucket] >= min(2*t.worthFilling(), BucketSize) {
		return
	}
	if t.sizes[bucket] == BucketSize {
		last := rank
		for last+1 < len(t.listed) && t.self.Bucket(t.listed[last+1].Key) == bucket {
			last++
		}
		t.unlist(t.listed[last])
	}
	m.listed = true
	t.sizes[bucket]++
	t.listed = slices.Insert(t.listed, rank, m)
	_, _ = t.routing.TryAddPeer(peer.ID(m.ID), true, false) // repair makes up for a refusal
}

func (t *table) unlist(m *member) {
	rank := t.rank(m.Key)
	m.listed = false
	t.sizes[t.self.Bucket(m.Key)]--
	t.listed = slices.Delete(t.listed, rank, rank+1)
	t.routing.RemovePeer(peer.ID(m.ID))
}

// remove forgets m, and gives its place to an extra.
func (t *table) remove(m *member) {
	delete(t.members, m.ID)
	if !m.listed {
		return
	}
	t.unlist(m)
	for _, other := range t.members {
		t.offer(other)
	}
}

// repair undoes what kad-dht did to its routing table during lookups.
func (t *table) repair() {
	for _, id := range t.routing.ListPeers() {
		if m := t.members[ID(id)]; m == nil || !m.listed {
			t.routing.RemovePeer(id)
		}
	}
	for _, m := range t.listed {
		_, _ = t.routing.TryAddPeer(peer.ID(m.ID), true, false) // it has room for all of them
	}
}

// worthFilling returns the size up to which buckets are filled when there is time. In a small cluster, full
// buckets spare most requests a dial. In a large one they cover few of the homes, and cost every node hundreds of connections.
func (t *table) worthFilling() int {
	if len(t.listed) >= BucketSize && t.self.Bucket(t.listed[BucketSize-1].Key) >= maxFullBuckets {
		return sparseBucket
	}
	return BucketSize
}

// bucketsBelow returns the buckets with fewer than size members, leaving out
// those that a lookup of the node's own id covers whole.
func (t *table) bucketsBelow(size int) []int {
	if len(t.listed) < BucketSize {
		return nil
	}
	var buckets []int
	for bucket := range t.self.Bucket(t.listed[BucketSize-1].Key) + 1 {
		if t.sizes[bucket] < size {
			buckets = append(buckets, bucket)
		}
	}
	return buckets
}
