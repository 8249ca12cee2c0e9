package sim

import (
	"math/rand/v2"
)

// Placement returns l distinct nodes, other than the home, to hold a key's replicas. l is below the number of nodes.
type Placement func(o *Overlay, key uint64, l int, random *rand.Rand) []Node

// Placements holds each by its name.
var Placements = map[string]Placement{"acceleration": Acceleration, "path": Path, "random": Random, "beehive": Beehive, "popcache": Tree}

// Acceleration is PCache's placement: on the nodes nearest to the key.
func Acceleration(o *Overlay, key uint64, l int, _ *rand.Rand) []Node { return o.Nearest(key, l) }

// holders gathers the nodes of a placement.
type holders struct {
	nodes []Node
	taken []bool
}

func newHolders(o *Overlay, key uint64, l int) *holders {
	h := &holders{nodes: make([]Node, 0, l), taken: make([]bool, o.Size())}
	h.taken[o.Home(key)] = true
	return h
}

func (h *holders) full() bool { return len(h.nodes) == cap(h.nodes) }

func (h *holders) add(n Node) {
	if !h.full() && !h.taken[n] {
		h.nodes, h.taken[n] = append(h.nodes, n), true
	}
}
