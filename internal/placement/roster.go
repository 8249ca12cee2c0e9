package placement

import (
	"cmp"
	"math"
	"slices"

	"github.com/pcache/pcache/internal/dht"
	"github.com/pcache/pcache/internal/keyspace"
)

// Eligible reports whether a node may be chosen. It is asked only about those that otherwise would be.
type Eligible func(dht.ID) bool

// Roster is the cluster's members as one node knows them at one moment. It is never changed once made.
type Roster struct {
	Self *Member
	// Members includes Self, and is in the order of their keys.
	Members []*Member
	// Holders is the members that keep things for the cluster: those with a weight, or all if none has one.
	Holders []*Member
	// Mixed says that some member places keys by XOR.
	Mixed bool

	// candidates is the members that can be a home.
	candidates []candidate
	// byXOR is the members that place keys by XOR, or once did.
	byXOR []*Member
	// sums[i] is the weight of Holders[:i+1].
	sums []float64
	// equal says that all Holders weigh the same.
	equal bool
}

// candidate keeps what a draw needs side by side in memory.
type candidate struct {
	prefix uint64
	weight float64
	*Member
}

// NewRoster arranges a node and the other members.
func NewRoster(self *Member, others []*Member) *Roster {
	r := &Roster{Self: self, Members: append(slices.Clone(others), self)}
	slices.SortFunc(r.Members, func(a, b *Member) int { return cmp.Compare(a.Key.Prefix(), b.Key.Prefix()) })
	weighted := slices.ContainsFunc(r.Members, func(m *Member) bool { return m.Weight > 0 && !m.PlacesByXOR() })
	var sum float64
	for _, m := range r.Members {
		if m.Upgraded || m.PlacesByXOR() {
			r.byXOR = append(r.byXOR, m)
		}
		if m.PlacesByXOR() {
			r.Mixed = true
			continue
		}
		if r.candidates = append(r.candidates, candidate{m.Key.Prefix(), m.Weight, m}); m.Weight > 0 || !weighted {
			sum += rate(m.Weight)
			r.Holders, r.sums = append(r.Holders, m), append(r.sums, sum)
		}
	}
	r.equal = !slices.ContainsFunc(r.Holders, func(m *Member) bool { return m.Weight != r.Holders[0].Weight })
	return r
}

// Holds reports whether this node keeps things for the cluster.
func (r *Roster) Holds() bool { return r.Self.Weight > 0 || r.Holders[0].Weight == 0 }

// Share returns the part of all keys whose home is this node.
func (r *Roster) Share() float64 {
	if !r.Holds() {
		return 0
	}
	return rate(r.Self.Weight) / r.sums[len(r.sums)-1]
}

// Room returns the size of all the holders' stores together.
func (r *Roster) Room() (room int64) {
	for _, m := range r.Holders {
		room += m.Room
	}
	return room
}

// Score returns this node's own score for a key.
func (r *Roster) Score(key keyspace.Key) Score { return ScoreOf(key, r.Self.Key, r.Self.Weight) }

// IsHome reports whether no other member beats this one for the keys with this prefix.
func (r *Roster) IsHome(prefix uint64, eligible Eligible) bool {
	own, _ := beats(prefix, r.Self.Key.Prefix(), r.Self.Weight, Score(math.Inf(1)))
	for i := range r.candidates {
		c := &r.candidates[i]
		if _, better := beats(prefix, c.prefix, c.weight, own); better && eligible(c.ID) {
			return false
		}
	}
	return true
}

// Ranked is a member and its score for some key.
type Ranked struct {
	*Member
	Score Score
}

// Best returns up to n other members that score below limit for a key, the best first.
func (r *Roster) Best(key keyspace.Key, limit Score, n int, eligible Eligible) []Ranked {
	return r.best(key, limit, n, eligible, func(c *candidate) float64 { return c.weight })
}

func (r *Roster) best(key keyspace.Key, limit Score, n int, eligible Eligible, weight func(*candidate) float64) (best []Ranked) {
	prefix := key.Prefix()
	for i := range r.candidates {
		c := &r.candidates[i]
		score, better := beats(prefix, c.prefix, weight(c), limit)
		if !better || c.Member == r.Self || !eligible(c.ID) {
			continue
		}
		at, _ := slices.BinarySearchFunc(best, score, func(other Ranked, score Score) int { return cmp.Compare(other.Score, score) })
		if best = slices.Insert(best, at, Ranked{c.Member, score}); len(best) >= n {
			best, limit = best[:n], best[n-1].Score
		}
	}
	return best
}

// Nearest returns up to n of some members that are within radius of a position by XOR, nearest first.
func Nearest(members []*Member, position keyspace.Key, radius keyspace.Distance, n int, eligible Eligible) (nearest []*Member) {
	for _, m := range members {
		if position.Distance(m.Key) > radius || !eligible(m.ID) {
			continue
		}
		at, _ := slices.BinarySearchFunc(nearest, m, func(a, b *Member) int { return position.Compare(a.Key, b.Key) })
		if nearest = slices.Insert(nearest, at, m); len(nearest) >= n {
			nearest, radius = nearest[:n], position.Distance(nearest[n-1].Key)
		}
	}
	return nearest
}

// Neighbours returns the other holders, nearest first. An object with l replicas has them on the first l.
func (r *Roster) Neighbours() []*Member {
	others := slices.DeleteFunc(slices.Clone(r.Holders), func(m *Member) bool { return m == r.Self })
	slices.SortFunc(others, func(a, b *Member) int { return r.Self.Key.Compare(a.Key, b.Key) })
	return others
}

// Contacts returns how to reach some members.
func Contacts(members []*Member) []dht.Contact {
	contacts := make([]dht.Contact, len(members))
	for i, m := range members {
		contacts[i] = m.Contact
	}
	return contacts
}
