package route

import (
	"cmp"
	"slices"
	"sync"
	"time"

	"github.com/pcache/pcache/internal/dht"
	"github.com/pcache/pcache/internal/keyspace"
	"github.com/pcache/pcache/internal/peer"
	"github.com/pcache/pcache/internal/placement"
)

// goneFor is how long a member is remembered after it has left.
const goneFor = 10 * time.Minute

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
	// A list that stays the same is not fetched again, so those on it must not be forgotten.
	unreached := map[dht.ID]bool{}
	for bucket := range m.lists {
		for _, id := range m.lists[bucket].ids {
			switch member := m.known[id]; {
			case member == nil:
			case slices.Contains(lost, member.Key):
				unreached[id] = true
				r.Readdress(member.Contact, member.Version)
			default:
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
		case gone && time.Since(since) > goneFor && !unreached[id]:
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

// Expected returns the members, and those that have left lately, in the order of their keys.
func (r *Router) Expected() []*placement.Member {
	roster := r.roster.Load()
	return slices.SortedFunc(slices.Values(slices.Concat(roster.Members, roster.departed)), func(a, b *placement.Member) int {
		return cmp.Compare(a.Key.Prefix(), b.Key.Prefix())
	})
}

// Missing returns the expected members that have not answered a broadcast.
func (r *Router) Missing(answered peer.Nodes) []*placement.Member {
	heard := answered.Set()
	return slices.DeleteFunc(r.Expected(), func(m *placement.Member) bool { return heard[m.Key.Prefix()] })
}
