// Package sim routes lookups over simulated overlays, each node by a table of
// its own. How many replicas an object gets is left to the daemon's packages.
package sim

import (
	"math/rand/v2"
	"slices"
	"sync"
)

// Node is a node's rank among the sorted ids.
type Node = int32

// Geometry is what sets one overlay apart from another.
type Geometry interface {
	// Home returns the node that is responsible for a key.
	Home(key uint64) Node
	// Distance is how far a node is from a key, as routing sees it.
	Distance(n Node, key uint64) uint64
	// Next returns the link on which a node that is not the home sends a lookup.
	Next(from Node, key uint64, home Node) Node
	// Nearest returns the l nodes nearest to a key, but for its home: its acceleration nodes.
	Nearest(key uint64, l int) []Node
}

// Overlay is nodes with their routing tables.
type Overlay struct {
	Geometry
	IDs    IDs
	Tables [][]Node

	reversing sync.Once
	linkedBy  [][]Node
}

// Builder makes an overlay of these nodes.
type Builder func(IDs, *rand.Rand) *Overlay

// Overlays holds each by its name.
var Overlays = map[string]Builder{"kademlia": Kademlia, "chord": Chord, "symphony": Symphony, "pastry": Pastry}

// Build makes an overlay of nodes with random ids.
func (build Builder) Build(nodes int, random *rand.Rand) *Overlay {
	return build(RandomIDs(nodes, random), random)
}

// Size returns the number of nodes.
func (o *Overlay) Size() int { return len(o.IDs) }

// Route appends the nodes that a lookup visits, from its source to the key's home.
func (o *Overlay) Route(path []Node, from Node, key uint64) []Node {
	for home := o.Home(key); from != home; from = o.Next(from, key, home) {
		path = append(path, from)
	}
	return append(path, from)
}

// LinkedBy returns the nodes whose tables hold n.
func (o *Overlay) LinkedBy(n Node) []Node {
	o.reversing.Do(func() {
		o.linkedBy = make([][]Node, o.Size())
		for from, table := range o.Tables {
			for _, to := range table {
				o.linkedBy[to] = append(o.linkedBy[to], Node(from))
			}
		}
	})
	return o.linkedBy[n]
}

// IDs are the nodes' places in the key space, sorted and distinct.
type IDs []uint64

// RandomIDs draws so many.
func RandomIDs(nodes int, random *rand.Rand) (ids IDs) {
	for len(ids) < nodes {
		for range nodes - len(ids) {
			ids = append(ids, random.Uint64())
		}
		slices.Sort(ids)
		ids = slices.Compact(ids)
	}
	return ids
}

// successor returns the first node at or after a point of the ring.
func (ids IDs) successor(point uint64) Node {
	i, _ := slices.BinarySearch(ids, point)
	return Node(i % len(ids))
}

// step returns the node that is some places further round the ring, or back if that is negative.
func (ids IDs) step(n Node, places int) Node {
	return Node(((int(n)+places)%len(ids) + len(ids)) % len(ids))
}

// sharing returns the range of nodes whose ids begin with the same bits as key.
func (ids IDs) sharing(key uint64, bits int) (from, to int) {
	rest := ^uint64(0) >> bits
	from, _ = slices.BinarySearch(ids, key&^rest)
	to, last := slices.BinarySearch(ids, key|rest)
	if last {
		to++
	}
	return from, to
}

// NewRandom returns a generator of its own for each purpose of a seed.
func NewRandom(seed, purpose uint64) *rand.Rand {
	// PCG's first numbers are alike for seeds that are alike.
	mixed := rand.NewPCG(seed*0x9e3779b97f4a7c15, purpose*0xbf58476d1ce4e5b9)
	return rand.New(rand.NewPCG(mixed.Uint64(), mixed.Uint64()))
}

// sample appends k distinct nodes of a range at random, or all of them if there are no more.
func sample(nodes []Node, from, to, k int, random *rand.Rand) []Node {
	first := len(nodes)
	for last := max(to-k, from); last < to; last++ { // Floyd's algorithm
		pick := Node(from + random.IntN(last-from+1))
		if slices.Contains(nodes[first:], pick) {
			pick = Node(last)
		}
		nodes = append(nodes, pick)
	}
	return nodes
}
