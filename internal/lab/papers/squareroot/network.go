package squareroot

import (
	"math/rand/v2"
	"slices"
)

// network is nodes whose stores are full and never change.
type network struct {
	nodes, capacity int
	// slots holds the stores end to end, which keeps a probe to one memory access.
	slots []int32
}

// newNetwork deals the copies out like cards, so that no node gets an item
// twice. Probes are blind, so any other placement would search the same.
func newNetwork(nodes, capacity int, p allocation) network {
	n := network{nodes, capacity, make([]int32, nodes*capacity)}
	dealt := 0
	for item, copies := range p.copies(len(n.slots)) {
		for range copies {
			n.store(dealt % nodes)[dealt/nodes] = int32(item)
			dealt++
		}
	}
	return n
}

func (n *network) store(node int) []int32 { return n.slots[node*n.capacity:][:n.capacity] }

// search returns how many probes it took to find the item.
func (n *network) search(item int, random *rand.Rand) int {
	size := 1
	for !slices.Contains(n.store(random.IntN(n.nodes)), int32(item)) {
		size++
	}
	return size
}

// meanSearch runs queries until it has spent the probes, and lets the last one finish.
func (n *network) meanSearch(query func() int, probes int, random *rand.Rand) float64 {
	// Short searches have a precise mean long before that.
	enough := probes / 50
	spent, searches := 0, 0
	for ; spent < probes && searches < enough; searches++ {
		spent += n.search(query(), random)
	}
	return float64(spent) / float64(searches)
}
