package sim

import (
	"cmp"
	"math/rand/v2"
	"slices"

	"github.com/pcache/pcache/internal/dht"
)

type kademlia struct{ *Overlay }

// Kademlia fills each bucket with up to 20 nodes of its subtree, at random.
func Kademlia(ids IDs, random *rand.Rand) *Overlay {
	o := &Overlay{IDs: ids, Tables: make([][]Node, len(ids))}
	o.Geometry = kademlia{o}
	var table []Node
	for n, id := range ids {
		table = table[:0]
		for bits, others := 0, len(ids)-1; others > 0; bits++ {
			from, to := ids.sharing(id^1<<(63-bits), bits+1)
			table, others = sample(table, from, to, dht.BucketSize, random), others-(to-from)
		}
		o.Tables[n] = slices.Clone(table)
	}
	return o
}

func (k kademlia) Distance(n Node, key uint64) uint64 { return k.IDs[n] ^ key }

// subtree returns the smallest one around key that has at least so many nodes.
func (k kademlia) subtree(key uint64, nodes int) (from, to int) {
	to = len(k.IDs)
	for bits := 1; bits <= 64; bits++ {
		innerFrom, innerTo := k.IDs[from:to].sharing(key, bits)
		if innerTo-innerFrom < nodes {
			break
		}
		from, to = from+innerFrom, from+innerTo
	}
	return from, to
}

func (k kademlia) Home(key uint64) Node {
	from, to := k.subtree(key, 1)
	home := Node(from)
	for n := home; n < Node(to); n++ {
		if k.Distance(n, key) < k.Distance(home, key) {
			home = n
		}
	}
	return home
}

func (k kademlia) Next(from Node, key uint64, _ Node) Node {
	best, least := from, k.Distance(from, key)
	for _, n := range k.Tables[from] {
		if distance := k.Distance(n, key); distance < least {
			best, least = n, distance
		}
	}
	return best
}

func (k kademlia) Nearest(key uint64, l int) []Node {
	nodes := span(k.subtree(key, l+1))
	slices.SortFunc(nodes, func(a, b Node) int { return cmp.Compare(k.Distance(a, key), k.Distance(b, key)) })
	return nodes[1 : l+1]
}

func span(from, to int) []Node {
	nodes := make([]Node, to-from)
	for i := range nodes {
		nodes[i] = Node(from + i)
	}
	return nodes
}
