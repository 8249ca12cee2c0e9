package route

import (
	"context"
	"errors"
	"time"

	"github.com/pcache/pcache/internal/dht"
	"github.com/pcache/pcache/internal/keyspace"
	"github.com/pcache/pcache/internal/peer"
	"github.com/pcache/pcache/internal/timing"
)

// A node asks one member of each bucket to list that bucket's part of the key space. Such a list is made from
// deeper buckets' lists, so a member that has gone drops out of all of them with no word of its death.

// A bucket's list is fetched again only after listPause for each member in it, up to maxListPause.
const listPause, maxListPause = time.Second / 16, time.Minute

type memberList struct {
	ids     []dht.ID
	digest  uint64
	fetched time.Time
}

// MembersDigest returns what to tell a member of a bucket, so that it knows when to ask for a list.
func (r *Router) MembersDigest(bucket int) uint64 { return r.roster.Load().digests[bucket] }

// HasList reports whether a digest is that of the list that this node has for a bucket.
func (r *Router) HasList(bucket int, digest uint64) bool {
	r.members.mu.Lock()
	defer r.members.mu.Unlock()
	return digest == 0 || r.members.lists[bucket].digest == digest
}

// Informants returns the peers in a bucket, with those first that can list its members.
func (r *Router) Informants(bucket int) []dht.Contact {
	r.members.mu.Lock()
	defer r.members.mu.Unlock()
	var current, others []dht.Contact
	for _, p := range r.View().Buckets[bucket] {
		if m := r.members.known[p.ID]; m != nil && m.PlacesByXOR() {
			others = append(others, p)
		} else {
			current = append(current, p)
		}
	}
	return append(current, others...)
}

// FetchList asks for the members in a bucket, unless that was done too lately.
func (r *Router) FetchList(ctx context.Context, bucket int) {
	r.members.mu.Lock()
	last := r.members.lists[bucket]
	r.members.mu.Unlock()
	if time.Since(last.fetched) < min(time.Duration(len(last.ids)-dht.BucketSize)*listPause, maxListPause) {
		return
	}
	informants := r.Informants(bucket)
	var listed []peer.Member
	for more := true; more && len(listed) < MaxMembers/2; {
		reply, err := AskAny(ctx, r, informants[:min(len(informants), 2)], &peer.ListMembers{Depth: uint8(bucket + 1), Skip: len(listed)}, timing.ControlAnswer)
		if err != nil && !errors.Is(err, errUnknown) {
			return
		}
		listed, more = append(listed, reply.Members...), len(reply.Members) == peer.MaxListed
	}
	r.takeList(bucket, listed)
}

func (r *Router) takeList(bucket int, listed []peer.Member) {
	r.members.mu.Lock()
	list := memberList{fetched: time.Now()}
	for i := range listed {
		if r.members.self.Key.Bucket(listed[i].Node.ID.Key()) != bucket {
			continue
		}
		m := r.members.learn(&listed[i])
		if m == nil {
			continue
		}
		// The digest is of what was believed, so a word that was doubted is fetched again.
		list.ids, list.digest = append(list.ids, m.ID), list.digest^digestOf(m.Key, m.Version)
	}
	r.members.lists[bucket] = list
	r.members.mu.Unlock()
	r.rebuild()
}

func digestOf(key keyspace.Key, version int64) uint64 { return key.Prefix() * (2*uint64(version) + 1) }

func (r *Router) answerList(_ context.Context, _ peer.Asker, q *peer.ListMembers) *peer.MembersReply {
	roster, reply, skip := r.Roster(), &peer.MembersReply{}, q.Skip
	for _, m := range roster.Members {
		if m != roster.Self && roster.Self.Key.Bucket(m.Key) < int(q.Depth) {
			continue
		}
		if skip--; skip < 0 && len(reply.Members) < peer.MaxListed {
			reply.Members = append(reply.Members, peer.MemberOf(m))
		}
	}
	return reply
}
