package proximity

import (
	"math"
	"math/rand/v2"
	"reflect"
	"slices"
	"testing"

	"github.com/pcache/pcache/internal/lab/study"
)

func seeded() *rand.Rand { return rand.New(rand.NewPCG(1, 1)) }

// line returns a network of super-peers in a row, 100 ms apart, whose last owns resource 0.
func line(size int, p protocol) *network {
	o := overlay{neighbours: make([][]int, size), coordinates: make([]coordinate, size)}
	for i := 1; i < size; i++ {
		o.neighbours[i-1], o.neighbours[i] = append(o.neighbours[i-1], i), []int{i - 1}
		o.coordinates[i].x = 100 * float64(i)
	}
	o.rtt = pairwise(size, o.estimate)
	p.eviction = frequencyTimesRecency
	return newNetwork(o, p, []int{size - 1}, seeded())
}

func TestQuery(t *testing.T) {
	for _, c := range []struct {
		name    string
		size    int
		prepare func(peers []superPeer)
		want    tally
	}{
		{"the TTL just reaches", 8, func([]superPeer) {},
			tally{found: 1, hops: 7, lookups: 8, misses: 7, bytes: 7 * (queryBytes + answerBytes), delay: 700}},
		{"the TTL runs out", 9, func([]superPeer) {},
			tally{lookups: 8, misses: 8, bytes: 7 * queryBytes}},
		{"a replica at the source", 9, func(p []superPeer) { p[0].replicas = cache{{0, 0}} },
			tally{found: 1, lookups: 1}},
		{"a directory skips ahead", 9, func(p []superPeer) { p[1].directory = cache{{0, 8}} },
			tally{found: 1, hops: 2, lookups: 3, misses: 1, bytes: 2 * (queryBytes + answerBytes), delay: 800}},
		{"a stale directory's search goes on from there", 4, func(p []superPeer) { p[0].directory = cache{{0, 2}} },
			tally{found: 1, hops: 2, lookups: 4, misses: 2, bytes: 4*queryBytes + 2*answerBytes, delay: 300}},
		{"a loop of directories ends", 4, func(p []superPeer) { p[0].directory, p[1].directory = cache{{0, 1}}, cache{{0, 0}} },
			tally{lookups: 2, bytes: 2 * queryBytes}},
	} {
		t.Run(c.name, func(t *testing.T) {
			n := line(c.size, protocol{broadcast: 1})
			c.prepare(n.peers)
			n.query(0, 0)
			if c.want.queries = 1; n.tally != c.want {
				t.Errorf("got %+v, want %+v", n.tally, c.want)
			}
		})
	}
}

func TestForwardingFavoursTheFar(t *testing.T) {
	o := overlay{neighbours: [][]int{{1, 2}, {0}, {0}}, coordinates: []coordinate{{}, {x: 64}, {y: 256}}}
	n := newNetwork(o, protocol{broadcast: 0.5}, nil, seeded())
	if got, want := n.peers[0].odds, []float64{0.125, 0.5}; !slices.Equal(got, want) {
		t.Errorf("odds are %v, want %v", got, want)
	}
}

func TestCopiesGrowWithDistance(t *testing.T) {
	const queries = 2000
	n := line(5, protocol{broadcast: 1, directory: 1, replicas: 1})
	var noted, copied [5]int
	for range queries {
		n.query(0, 0)
		for i := range n.peers {
			peer := &n.peers[i]
			noted[i], copied[i] = noted[i]+len(peer.directory), copied[i]+len(peer.replicas)
			peer.directory, peer.replicas = nil, nil
		}
	}
	if want := [5]int{0, queries, queries, queries, 0}; noted != want {
		t.Errorf("directories took %v entries, want %v", noted, want)
	}
	for i, want := range []float64{0, 0.75, 0.5, 0.25, 0} {
		if got := ratio(copied[i], queries); math.Abs(got-want) > 0.04 {
			t.Errorf("super-peer %d copied with odds %.2f, want %.2f", i, got, want)
		}
	}
}

func TestOffer(t *testing.T) {
	const now = 10
	// By resource: busy, idle, one that costs between them under both rules, and one never seen.
	usages := []usage{{5, 9}, {1, 1}, {2, 7}, {}}
	for _, c := range []struct {
		name     string
		rule     eviction
		capacity int
		offered  entry
		want     cache
	}{
		{"room to spare", frequencyTimesRecency, 3, entry{3, 0}, cache{{0, 0}, {1, 0}, {3, 0}}},
		{"a new location", frequencyTimesRecency, 2, entry{1, 7}, cache{{0, 0}, {1, 7}}},
		{"too cheap", frequencyTimesRecency, 2, entry{3, 0}, cache{{0, 0}, {1, 0}}},
		{"the paper evicts the busy", frequencyTimesRecency, 2, entry{2, 0}, cache{{2, 0}, {1, 0}}},
		{"LFU evicts the idle", frequencyAlone, 2, entry{2, 0}, cache{{0, 0}, {2, 0}}},
	} {
		t.Run(c.name, func(t *testing.T) {
			got := cache{{0, 0}, {1, 0}}
			taken := got.offer(c.offered, c.capacity, func(resource int) int { return c.rule(usages[resource], now) })
			if !slices.Equal(got, c.want) || taken != slices.Contains(c.want, c.offered) {
				t.Errorf("got %v, taken %t, want %v", got, taken, c.want)
			}
		})
	}
}

func TestGraphIsConnectedAndSparse(t *testing.T) {
	o := overlay{neighbours: powerLawGraph(2000, seeded())}
	if degree := o.meanDegree(); math.Abs(degree-3.1) > 0.2 {
		t.Errorf("mean degree is %.2f, want about 3.1", degree)
	}
	reached := []int{0}
	for i := 0; i < len(reached); i++ {
		for _, neighbour := range o.neighbours[reached[i]] {
			if !slices.Contains(reached, neighbour) {
				reached = append(reached, neighbour)
			}
		}
	}
	if len(reached) != len(o.neighbours) {
		t.Errorf("reached %d of %d", len(reached), len(o.neighbours))
	}
}

func TestVivaldiLearnsAPlane(t *testing.T) {
	o := newOverlay(100, planeLatencies, 1)
	blind := o.blind(seeded())
	if learnt, shuffled := o.rtt.medianError(o.estimate), o.rtt.medianError(blind.estimate); learnt > 0.15 || shuffled < 0.3 {
		t.Errorf("error is %.2f, and %.2f once shuffled", learnt, shuffled)
	}
}

func TestPaper(t *testing.T) {
	s := study.Settings{Seed: 1, Seeds: 1, Small: true}
	r := Paper(s)
	type point struct {
		series string
		p      float64
	}
	for _, c := range []struct {
		figure        string
		lower, higher point
	}{
		{"found", point{plain, 0.2}, point{plain, 1}},
		{"involved", point{plain, 0.2}, point{plain, 1}},
		{"bandwidth", point{plain, 0.2}, point{plain, 1}},
		{"involved", point{replicated, 1}, point{plain, 1}},
		{"hops", point{replicated, practical}, point{plain, practical}},
	} {
		lower, ok := r.Figure(c.figure).At(c.lower.series, c.lower.p)
		higher, _ := r.Figure(c.figure).At(c.higher.series, c.higher.p)
		if !ok || lower.Mean >= higher.Mean {
			t.Errorf("%s: %v at %v is not below %v at %v", c.figure, lower, c.lower, higher, c.higher)
		}
	}
	if !reflect.DeepEqual(r, Paper(s)) {
		t.Error("one seed gave two reports")
	}
}
