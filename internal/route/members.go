package route

import (
	"context"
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

// This file keeps what each member has said of itself. A node greets the peers in its table, and has the rest from lists.

const (
	// MaxMembers bounds the roster. Half of it may be in one bucket.
	MaxMembers   = 1 << 14
	maxGreetings = 8
)

// members is what the roster is made from.
type members struct {
	mu   sync.Mutex
	self *placement.Member
	// known has the last word of each node, and gone says since when it is no member.
	known map[dht.ID]*placement.Member
	gone  map[dht.ID]time.Time
	// greeted holds the peers in the table that know this node's profile.
	greeted map[dht.ID]bool
	lists   [keyspace.Bits]memberList
}

// learn returns what to believe of a listed member, or nil if the word is not sound. It needs m.mu.
// A version falls with the node's clock or release, so the latest list holds unless the node itself has spoken.
func (m *members) learn(word *peer.Member) *placement.Member {
	id := word.Node.ID
	known := m.known[id]
	if known != nil && known.Version == word.Profile.Version || known == nil && len(m.known) >= 2*MaxMembers {
		return known
	}
	if known != nil && m.greeted[id] {
		delete(m.greeted, id) // it is asked which is right
		return known
	}
	member, err := word.Check()
	if err != nil {
		return known
	}
	m.known[id] = member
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

// unasked returns the peers to greet, and the buckets that have not been listed.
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
