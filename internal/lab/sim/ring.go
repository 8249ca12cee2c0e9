package sim

import "slices"

// ring is the geometry of Chord and Symphony. A key belongs to its successor,
// and lookups go clockwise. A node knows the range of keys of each of its
// links, so it sends a lookup straight to a home that it links to.
type ring struct{ *Overlay }

// newRing links each node to its successor.
func newRing(ids IDs) *Overlay {
	o := &Overlay{IDs: ids, Tables: make([][]Node, len(ids))}
	o.Geometry = ring{o}
	for n := range Node(len(ids)) {
		o.Link(n, ids.step(n, 1))
	}
	return o
}

// Link adds to a node's table, and reports whether that link is new.
func (o *Overlay) Link(from, to Node) bool {
	if from == to || slices.Contains(o.Tables[from], to) {
		return false
	}
	o.Tables[from] = append(o.Tables[from], to)
	return true
}

func (r ring) Home(key uint64) Node { return r.IDs.successor(key) }

func (r ring) Distance(n Node, key uint64) uint64 { return r.IDs[r.Home(key)] - r.IDs[n] }

func (r ring) Next(from Node, _ uint64, home Node) Node {
	best := from
	for _, n := range r.Tables[from] {
		if r.IDs[home]-r.IDs[n] < r.IDs[home]-r.IDs[best] {
			best = n
		}
	}
	return best
}

func (r ring) Nearest(key uint64, l int) []Node {
	nodes, home := make([]Node, l), r.Home(key)
	for i := range nodes {
		nodes[i] = r.IDs.step(home, -1-i)
	}
	return nodes
}
