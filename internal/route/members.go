package route

import (
	"context"
	"errors"
	"slices"
	"sync"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/pcache/pcache/internal/dht"
	"github.com/pcache/pcache/internal/keyspace"
	"github.com/pcache/pcache/internal/peer"
	"github.com/pcache/pcache/internal/placement"
	"github.com/pcache/pcache/internal/timing"
)

// This file keeps the roster. A node greets the peers in its table, and for the rest it asks one member of each bucket
// to list that bucket's part of the key space. Such a list is made from deeper buckets' lists, so a member that has
// gone drops out of all of them with no word of its death.

const (
	// MaxMembers bounds the roster. Half of it may be in one bucket.
	MaxMembers = 1 << 14
	// goneFor is how long a member is remembered after it has left.
	goneFor = 10 * time.Minute
	// A bucket's list is fetched again only after listPause for each member in it, up to maxListPause.
	listPause, maxListPause = time.Second / 16, time.Minute
	maxGreetings            = 8
)

// members is what the roster is made from.
type members struct {
	mu   sync.Mutex
	self *placement.Member
	// known has the newest word of each node, and gone says since when it is no member.
	known map[dht.ID]*placement.Member
	gone  map[dht.ID]time.Time
	// greeted holds the peers in the table that know this node's profile.
	greeted map[dht.ID]bool
	lists   [keyspace.Bits]memberList
}

type memberList struct {
	ids     []dht.ID
	digest  uint64
	fetched time.Time
}

// roster is a placement.Roster with what goes with it.
type roster struct {
	*placement.Roster
	// holders arranges the other holders in buckets.
	holders func() *placement.View
	// departed is the members that have left lately.
	departed []*placement.Member
	// digest is of all the members, and digests[b] of those that share more than b leading bits with this node.
	digest  uint64
	digests [keyspace.Bits]uint64
	// whole says that every bucket's members have been listed.
	whole bool
}

// Roster returns the members that this node knows of.
func (r *Router) Roster() *placement.Roster { return r.roster.Load().Roster }

// Holders returns the other members that keep things for the cluster, as if all were in the routing table.
func (r *Router) Holders() *placement.View { return r.roster.Load().holders() }

// KnowsMembers reports whether this node has heard who is in each part of the key space.
func (r *Router) KnowsMembers() bool { return r.roster.Load().whole }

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

	r.members.mu.Lock()
	list := memberList{fetched: time.Now()}
	for i := range listed {
		if m := r.members.learn(&listed[i]); m != nil && r.members.self.Key.Bucket(m.Key) == bucket {
			list.ids, list.digest = append(list.ids, m.ID), list.digest^digestOf(m.Key, listed[i].Profile.Version)
		}
	}
	r.members.lists[bucket] = list
	r.members.mu.Unlock()
	r.rebuild()
}

func digestOf(key keyspace.Key, version int64) uint64 { return key.Prefix() * (2*uint64(version) + 1) }

// learn returns the newest word of a member, or nil if there is no sound one. It needs m.mu.
func (m *members) learn(word *peer.Member) *placement.Member {
	known := m.known[word.Node.ID]
	if known != nil && known.Version >= word.Profile.Version || known == nil && len(m.known) >= 2*MaxMembers {
		return known
	}
	member, err := word.Check()
	if err != nil {
		return known
	}
	m.known[member.ID] = member
	return member
}

// keepMembers greets new peers and lists new buckets, until ctx ends.
func (r *Router) keepMembers(ctx context.Context, changed <-chan struct{}) {
	retry := time.NewTicker(r.cfg.Interval)
	defer retry.Stop()
	for {
		var asking errgroup.Group
		asking.SetLimit(maxGreetings)
		strangers, unlisted := r.unasked()
		for _, bucket := range unlisted {
			asking.Go(func() error { r.FetchList(ctx, bucket); return nil })
		}
		for _, p := range strangers {
			asking.Go(func() error { r.greet(ctx, p); return nil })
		}
		_ = asking.Wait() // none fails
		select {
		case <-ctx.Done():
			return
		case <-changed:
		case <-retry.C:
			if self := r.Roster().Self; !slices.Equal(self.Addrs, r.Self().Addrs) || len(r.roster.Load().departed) > 0 {
				r.rebuild()
			}
		}
	}
}

// unasked returns the peers that have not been greeted, and the buckets that have not been listed.
func (r *Router) unasked() (strangers []dht.Contact, unlisted []int) {
	r.members.mu.Lock()
	defer r.members.mu.Unlock()
	for bucket, peers := range &r.View().Buckets {
		if len(peers) > 0 && r.members.lists[bucket].fetched.IsZero() {
			unlisted = append(unlisted, bucket)
		}
		for _, p := range peers {
			if !r.members.greeted[p.ID] {
				strangers = append(strangers, p)
			}
		}
	}
	return strangers, unlisted
}

func (r *Router) greet(ctx context.Context, p dht.Contact) {
	r.members.mu.Lock()
	greeted := r.members.greeted[p.ID] // it may have come first
	r.members.mu.Unlock()
	if greeted {
		return
	}
	reply, err := Ask(ctx, r, p, &peer.Greet{Sender: peer.MemberOf(r.Roster().Self)}, timing.ControlAnswer)
	switch {
	case err != nil:
	case reply.Unknown:
		r.met(p.ID, &peer.Member{Node: peer.ContactOf(p), Profile: placement.Profile{Born: reply.Born}})
	case len(reply.Members) == 1:
		r.met(p.ID, &reply.Members[0])
	}
}

// met takes a node's own word, which holds even if its clock or its release has gone back.
func (r *Router) met(id dht.ID, word *peer.Member) {
	member, err := word.Check()
	if err != nil || member.ID != id {
		return
	}
	r.members.mu.Lock()
	last := r.members.known[id]
	r.members.known[id], r.members.greeted[id] = member, true
	r.members.mu.Unlock()
	if last == nil || last.Profile != member.Profile || !slices.Contains(r.Roster().Members, last) {
		r.rebuild()
	}
}

func (r *Router) answerGreet(_ context.Context, asker peer.Asker, q *peer.Greet) *peer.MembersReply {
	r.met(asker.ID, &q.Sender)
	return &peer.MembersReply{Members: []peer.Member{peer.MemberOf(r.Roster().Self)}}
}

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

// rebuild makes the roster anew: the peers in the table and the listed members, but for those that this node has lost.
func (r *Router) rebuild() {
	m := &r.members
	m.mu.Lock()
	defer m.mu.Unlock()
	m.renewSelf(r.Self())
	next, view, lost := &roster{whole: true}, r.View(), r.Lost()
	present := map[dht.ID]bool{}
	for bucket, peers := range &view.Buckets {
		if len(peers) == 0 {
			m.lists[bucket] = memberList{}
		}
		next.whole = next.whole && (len(peers) == 0 || !m.lists[bucket].fetched.IsZero())
		for _, p := range peers {
			present[p.ID] = true
		}
	}
	for id := range m.greeted {
		if !present[id] {
			delete(m.greeted, id)
		}
	}
	for bucket := range m.lists {
		for _, id := range m.lists[bucket].ids {
			if member := m.known[id]; member != nil && !slices.Contains(lost, member.Key) {
				present[id] = true
			}
		}
	}

	others := make([]*placement.Member, 0, len(present))
	for id, member := range m.known {
		switch since, gone := m.gone[id]; {
		case present[id] && id != m.self.ID:
			others = append(others, member)
			delete(m.gone, id)
		case gone && time.Since(since) > goneFor:
			delete(m.known, id)
			delete(m.gone, id)
		case !gone:
			m.gone[id] = time.Now()
			fallthrough
		default:
			next.departed = append(next.departed, member)
		}
	}
	next.Roster = placement.NewRoster(m.self, others)
	next.holders = sync.OnceValue(func() *placement.View { return placement.NewView(next.Self.Key, placement.Contacts(next.Neighbours())) })
	next.sumDigests()
	if last := r.roster.Swap(next); last != nil && last.digest != next.digest {
		r.signal()
	}
}

func (r *roster) sumDigests() {
	var inBucket [keyspace.Bits]uint64
	for _, m := range r.Members {
		if m != r.Self {
			inBucket[r.Self.Key.Bucket(m.Key)] ^= digestOf(m.Key, m.Version)
		}
	}
	deeper := digestOf(r.Self.Key, r.Self.Version)
	for bucket := keyspace.Bits - 1; bucket >= 0; bucket-- {
		r.digests[bucket], deeper = deeper, deeper^inBucket[bucket]
	}
	r.digest = deeper
}

// renewSelf gives a new identity or address a new version. It needs m.mu.
func (m *members) renewSelf(now dht.Contact) {
	if m.self.ID == now.ID && slices.Equal(m.self.Addrs, now.Addrs) {
		return
	}
	if m.self.ID != now.ID {
		clear(m.lists[:])
	}
	clear(m.greeted)
	m.self = &placement.Member{Contact: now, Profile: m.self.Profile}
	m.self.Version = max(m.self.Version+1, time.Now().UnixMilli())
}
