package squareroot

import (
	"math"
	"math/rand/v2"
	"slices"
)

const (
	// lifetime is how long a transient copy lasts, in the paper's time units.
	lifetime = 100
	// censusEvery is the time between two counts of all copies.
	censusEvery = 10
	// never is when a permanent copy expires.
	never = math.MaxInt
	// censusSamples is how many copies of the rarest item a census searches for.
	censusSamples = 5
)

// algorithm decides how many copies follow a search.
type algorithm struct {
	name string
	// start returns the rule for one run, which may keep state for each node.
	start func(nodes int) rule
}

type rule func(search) float64

// search is all that a searcher learns.
type search struct {
	item, time int
	path       []int
	found      []replica
}

// size is the number of probes for each copy found.
func (s search) size() float64 { return float64(len(s.path)) / float64(len(s.found)) }

type replica struct {
	item, expires int
	// siblings is how many copies were made together, this one included.
	siblings int
}

// scenario describes a run in which searches create copies, and time removes them.
type scenario struct {
	algorithm algorithm
	rates     rates
	nodes     int
	// queries is how many are issued in a lifetime, at even intervals.
	queries int
	// samples is how many copies a search finds before it stops.
	samples int
	// delay is the time from a search to its copies.
	delay int
	// permanent is how many copies of each item never expire. One is the original.
	permanent int
	duration  int
}

// census is the state at one time, and the searches since the census before.
type census struct {
	time   int
	copies []float64
	// expected is the mean size of the queries' searches.
	expected float64
	// maximum is the size of a search for the rarest item, made only to measure it.
	maximum float64
}

// world is a network whose copies come and go.
type world struct {
	stores [][]replica
	now    int
	random *rand.Rand
}

func (sc scenario) run(seed uint64) []census {
	w := world{stores: make([][]replica, sc.nodes), random: newRandom(seed)}
	for item := range sc.rates {
		for i := range sc.permanent {
			w.put((item*sc.permanent+i)%sc.nodes, replica{item, never, 1})
		}
	}
	decide, query := sc.algorithm.start(sc.nodes), sc.rates.queries(w.random)
	due := make([][]replica, sc.duration+sc.delay+1)
	var (
		history []census
		sizes   []float64
	)
	for issued := 0; w.now <= sc.duration; w.now++ {
		for ; issued*lifetime <= w.now*sc.queries; issued++ {
			s := w.search(query(), sc.samples)
			sizes = append(sizes, s.size())
			// Rounding at random keeps the mean that the algorithm asked for.
			siblings := max(1, int(decide(s)+w.random.Float64()))
			born := w.now + sc.delay
			due[born] = append(due[born], replica{s.item, born + lifetime, siblings})
		}
		for _, r := range due[w.now] {
			for range r.siblings {
				w.put(w.random.IntN(sc.nodes), r)
			}
		}
		if w.now%censusEvery == 0 {
			rarest := w.search(len(sc.rates)-1, censusSamples)
			history = append(history, census{w.now, w.count(len(sc.rates)), mean(sizes), rarest.size()})
			sizes = sizes[:0]
		}
	}
	return history
}

// search always ends, because an item's original is permanent.
func (w *world) search(item, samples int) search {
	s := search{item: item, time: w.now}
	for len(s.found) < samples {
		node := w.random.IntN(len(w.stores))
		s.path = append(s.path, node)
		if i := w.index(node, item); i >= 0 && w.stores[node][i].expires > w.now {
			s.found = append(s.found, w.stores[node][i])
		}
	}
	return s
}

func (w *world) index(node, item int) int {
	return slices.IndexFunc(w.stores[node], func(r replica) bool { return r.item == item })
}

// put keeps one copy of an item on a node: the one that lasts longer.
func (w *world) put(node int, r replica) {
	if i := w.index(node, r.item); i < 0 {
		w.stores[node] = append(w.stores[node], r)
	} else if w.stores[node][i].expires < r.expires {
		w.stores[node][i] = r
	}
}

// count returns each item's live copies, and sweeps out the others.
func (w *world) count(items int) []float64 {
	copies := make([]float64, items)
	for node, store := range w.stores {
		w.stores[node] = slices.DeleteFunc(store, func(r replica) bool { return r.expires <= w.now })
		for _, r := range w.stores[node] {
			copies[r.item]++
		}
	}
	return copies
}

func mean(xs []float64) float64 { return sum(xs) / float64(len(xs)) }
