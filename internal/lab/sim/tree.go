package sim

import (
	"cmp"
	"math/rand/v2"
	"slices"
)

// Tree is PoPCache's placement: on the nodes that link to the home, then on
// those that link to them, and so on. Within a level the nearest come first.
func Tree(o *Overlay, key uint64, l int, _ *rand.Rand) []Node {
	type child struct {
		node     Node
		distance uint64
	}
	nodes := []Node{o.Home(key)}
	seen := make([]bool, o.Size())
	seen[nodes[0]] = true
	for parents := nodes; len(nodes) <= l; {
		var level []child
		for _, parent := range parents {
			for _, n := range o.LinkedBy(parent) {
				if !seen[n] {
					seen[n], level = true, append(level, child{n, o.Distance(n, key)})
				}
			}
		}
		slices.SortFunc(level, func(a, b child) int { return cmp.Compare(a.distance, b.distance) })
		for _, c := range level {
			nodes = append(nodes, c.node)
		}
		parents = nodes[len(nodes)-len(level):] // never empty, as every node has a route to the home
	}
	return nodes[1 : l+1]
}
