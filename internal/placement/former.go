package placement

import (
	"math"
	"slices"

	"github.com/pcache/pcache/internal/keyspace"
)

const (
	// maxFormer is how many of the best members for a key may have been its home.
	maxFormer = 20
	// maxTwins bounds the clones that are asked, which were all born at the same moment.
	maxTwins = 3
)

// FormerHomes returns the members that may hold what this one, as a key's home, lacks.
//
// A member can have been the home only if no older one beat it all along. That leaves three or four, however long ago it was.
// The best of the others is among them in any case, as it stands in whenever this node is away.
func (r *Roster) FormerHomes(key keyspace.Key, eligible Eligible) (homes []*Member) {
	ranked := r.best(key, Score(math.Inf(1)), maxFormer, eligible, func(c *candidate) float64 { return c.Highest })
	for i, m := range ranked {
		if m.Highest == 0 && r.Self.Lowest > 0 && m.Born > r.Self.Born {
			continue // it has never been a home, or only for a moment
		}
		if !outranked(m.Member, ranked[:i], func(rival *Member) bool { return ScoreOf(key, rival.Key, rival.Lowest) < m.Score }) {
			homes = append(homes, m.Member)
		}
	}

	var nearest []Ranked
	for _, m := range Nearest(r.byXOR, key, keyspace.Everywhere, maxFormer, eligible) {
		if m != r.Self && !outranked(m, nearest, func(*Member) bool { return true }) && !slices.Contains(homes, m) {
			homes = append(homes, m)
		}
		if m != r.Self {
			nearest = append(nearest, Ranked{Member: m})
		}
	}
	if r.Mixed { // the older release's home, whichever release it runs
		for _, m := range Nearest(r.Members, key, keyspace.Everywhere, 1, eligible) {
			if m != r.Self && !slices.Contains(homes, m) {
				homes = append(homes, m)
			}
		}
	}
	return homes
}

// outranked reports whether one of m's rivals is older, and has always been the better home.
func outranked(m *Member, rivals []Ranked, always func(*Member) bool) bool {
	twins := 0
	for _, rival := range rivals {
		if rival.Born > m.Born || !always(rival.Member) {
			continue
		}
		if twins++; rival.Born < m.Born || twins > maxTwins {
			return true
		}
	}
	return false
}
