package placement

import (
	"cmp"
	"fmt"
	"math"
	"math/rand/v2"
	"slices"
	"testing"

	"github.com/pcache/pcache/internal/dht"
	"github.com/pcache/pcache/internal/keyspace"
)

func anyone(dht.ID) bool { return true }

func member(name any, weight float64) *Member {
	id := dht.ID(fmt.Sprint(name))
	return &Member{dht.Contact{ID: id, Key: id.Key()}, Profile{Version: 1, Weight: weight, Lowest: weight, Highest: weight}}
}

func weighing(weights ...float64) (members []*Member) {
	for i, weight := range weights {
		members = append(members, member(i, weight))
	}
	return members
}

func rosterOf(self *Member, all []*Member) *Roster {
	return NewRoster(self, slices.DeleteFunc(slices.Clone(all), func(m *Member) bool { return m == self }))
}

func keyOf(i int) keyspace.Key { return keyspace.Of(fmt.Sprint("http://example.org/", i)) }

func homeOf(key keyspace.Key, members []*Member) *Member {
	return slices.MinFunc(members, func(a, b *Member) int {
		return cmp.Compare(ScoreOf(key, a.Key, a.Weight), ScoreOf(key, b.Key, b.Weight))
	})
}

// Nodes of different releases must agree on every home.
func TestTheDrawIsFixed(t *testing.T) {
	if got := ScoreOf(keyspace.Of("a"), keyspace.Of("b"), 2); math.Abs(float64(got)-0.094526604686362) > 1e-12 {
		t.Errorf("%.15f", got)
	}
}

func TestEveryMemberAgreesOnTheHome(t *testing.T) {
	members := weighing(1, 1, 2, 8, 0, 0.01, 1000, 3)
	for _, self := range members {
		roster := rosterOf(self, members)
		for i := range 500 {
			key := keyOf(i)
			home, best := homeOf(key, members), roster.Best(key, roster.Score(key), 3, anyone)
			if roster.IsHome(key.Prefix(), anyone) != (home == self) || (len(best) == 0) != (home == self) || home != self && best[0].Member != home {
				t.Fatalf("key %d at member %s: the home is %s, and the best are %v", i, self.ID, home.ID, best)
			}
		}
	}
}

func TestSharesFollowWeights(t *testing.T) {
	const keys = 40000
	for _, test := range []struct{ weights, want []float64 }{
		{[]float64{1, 1, 1, 1, 2, 2, 2, 8, 8}, []float64{1, 1, 1, 1, 2, 2, 2, 8, 8}},
		{[]float64{0, 0.001, 0, 0.003}, []float64{0, 1, 0, 3}},
		{[]float64{0, 0, 0}, []float64{1, 1, 1}},
	} {
		members, homes, pieces, sum := weighing(test.weights...), map[*Member]float64{}, map[*Member]float64{}, 0.0
		for _, want := range test.want {
			sum += want
		}
		for i := range keys {
			homes[homeOf(keyOf(i), members)]++
		}
		const filePieces = 100
		for index := range filePieces {
			pieces[rosterOf(members[index%len(members)], members).Keepers(12345, index, 1)[0]]++
		}
		for i, m := range members {
			fair := test.want[i] / sum
			if math.Abs(homes[m]-fair*keys) > 0.08*fair*keys || math.Abs(pieces[m]-fair*filePieces) > min(2.5, 100*fair) || math.Abs(rosterOf(m, members).Share()-fair) > 1e-9 {
				t.Errorf("%v: member %d has %v keys and %v pieces", test.weights, i, homes[m], pieces[m])
			}
		}
	}
}

func TestAChangeMovesOnlyThatMembersShare(t *testing.T) {
	before := weighing(1, 2, 3, 4, 5)
	for name, after := range map[string][]*Member{
		"a loss": before[1:], "a higher weight": append(weighing(9), before[1:]...), "a lower weight": append(weighing(0.1), before[1:]...),
	} {
		for i := range 2000 {
			if was, is := homeOf(keyOf(i), before).ID, homeOf(keyOf(i), after).ID; was != is && was != before[0].ID && is != before[0].ID {
				t.Fatalf("%s moved key %d from %s to %s", name, i, was, is)
			}
		}
	}
}

func TestEveryEarlierHomeIsAFormerHome(t *testing.T) {
	random := rand.New(rand.NewPCG(1, 2))
	var members []*Member
	earlier, asked := map[int][]dht.ID{}, 0
	const steps, keys = 24, 300
	for step := range steps {
		weight := []float64{0, 1, 2, 8}[random.IntN(4)]
		if at := random.IntN(2 * (len(members) + 1)); at < len(members) && step > 4 {
			changed := *members[at]
			changed.Weight, changed.Lowest, changed.Highest = weight, min(changed.Lowest, weight), max(changed.Highest, weight)
			members[at] = &changed
		} else {
			members = append(members, member(step, weight))
			members[len(members)-1].Born = int64(step)
		}
		for i := range keys {
			home := homeOf(keyOf(i), members)
			former := rosterOf(home, members).FormerHomes(keyOf(i), anyone)
			asked += len(former)
			for _, id := range earlier[i] {
				if id != home.ID && !slices.ContainsFunc(former, func(m *Member) bool { return m.ID == id }) {
					t.Fatalf("step %d, key %d: %s was the home, and is not asked", step, i, id)
				}
			}
			earlier[i] = append(earlier[i], home.ID)
		}
	}
	if mean := float64(asked) / steps / keys; mean > 5 {
		t.Errorf("a miss asks %.1f nodes", mean)
	}
}

func TestTheNearestNodeThatPlacedByXORIsAFormerHome(t *testing.T) {
	for _, profile := range []Profile{{}, {Version: 1, Upgraded: true}} {
		members := weighing(slices.Repeat([]float64{1}, 30)...)
		for _, m := range members[10:] {
			m.Profile = profile
		}
		for i := range 200 {
			nearest := Nearest(members[10:], keyOf(i), keyspace.Everywhere, 1, anyone)[0]
			if home := homeOf(keyOf(i), members[:10]); !slices.Contains(rosterOf(home, members).FormerHomes(keyOf(i), anyone), nearest) {
				t.Fatalf("%+v: key %d", profile, i)
			}
		}
	}
}

func TestNearestAgreesWithSorting(t *testing.T) {
	members := weighing(make([]float64, 50)...)
	for i := range 100 {
		key := keyOf(i)
		sorted := slices.SortedFunc(slices.Values(members), func(a, b *Member) int { return key.Compare(a.Key, b.Key) })
		got := Nearest(members, key, key.Distance(sorted[i%10].Key), 5, func(id dht.ID) bool { return id != sorted[0].ID })
		if want := sorted[1 : 1+min(i%10, 5)]; !slices.Equal(got, want) {
			t.Fatalf("key %d: %v", i, got)
		}
	}
}

func TestAWeightWithoutAVersionCountsForNothing(t *testing.T) {
	odd := member("odd", 1)
	odd.Version = 0
	if roster := NewRoster(member("self", 0), []*Member{odd}); len(roster.Holders) != 1 || !roster.Holds() {
		t.Errorf("%d holders", len(roster.Holders))
	}
}

// The older release's home may run the newer release, and have joined with it. An unsafe method must find its copy.
func TestFormerHomesIncludeTheOlderReleasesHome(t *testing.T) {
	members := weighing(slices.Repeat([]float64{1}, 30)...)
	for i, m := range members {
		m.Born = int64(i)
	}
	members[0].Profile = Profile{}
	for i := range 200 {
		key := keyOf(i)
		home, nearest := homeOf(key, members), Nearest(members, key, keyspace.Everywhere, 1, anyone)[0]
		if nearest != home && !slices.Contains(rosterOf(home, members).FormerHomes(key, anyone), nearest) {
			t.Fatalf("key %d: node %s is not asked", i, string(nearest.ID))
		}
	}
}
