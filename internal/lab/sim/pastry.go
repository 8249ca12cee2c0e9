package sim

import (
	"math/bits"
	"math/rand/v2"
)

const (
	// digitBits is Pastry's b, and leaves the size of its leaf set on each side.
	digitBits = 4
	leaves    = 8
)

type pastry struct{ *Overlay }

// Pastry gives each node a leaf set, and a random node for each digit of each row.
func Pastry(ids IDs, random *rand.Rand) *Overlay {
	o := &Overlay{IDs: ids, Tables: make([][]Node, len(ids))}
	o.Geometry = pastry{o}
	for i, id := range ids {
		n := Node(i)
		for places := -leaves; places <= leaves; places++ {
			o.Link(n, ids.step(n, places))
		}
		for shift, alone := 64-digitBits, false; !alone; shift -= digitBits {
			for digit := range uint64(1 << digitBits) {
				switch from, to := ids.sharing(id^digit<<shift, 64-shift); {
				case digit == 0:
					alone = to-from == 1
				case from < to:
					o.Link(n, Node(from+random.IntN(to-from)))
				}
			}
		}
	}
	return o
}

func sharedDigits(a, b uint64) int { return bits.LeadingZeros64(a^b) / digitBits }

func (p pastry) Distance(n Node, key uint64) uint64 { return min(p.IDs[n]-key, key-p.IDs[n]) }

func (p pastry) Home(key uint64) Node { return p.around(key, 1)[0] }

func (p pastry) Nearest(key uint64, l int) []Node { return p.around(key, l+1)[1:] }

// around returns the nodes on both sides of a key, nearest first.
func (p pastry) around(key uint64, count int) []Node {
	nodes := make([]Node, count)
	after := p.IDs.successor(key)
	before := p.IDs.step(after, -1)
	for i := range nodes {
		if key-p.IDs[before] < p.IDs[after]-key {
			nodes[i], before = before, p.IDs.step(before, -1)
		} else {
			nodes[i], after = after, p.IDs.step(after, 1)
		}
	}
	return nodes
}

// Next goes to the home if that is a leaf. Otherwise it matches more digits, or failing that, comes nearer.
func (p pastry) Next(from Node, key uint64, home Node) Node {
	if apart := int(max(from-home, home-from)); min(apart, len(p.IDs)-apart) <= leaves {
		return home
	}
	best, most := from, sharedDigits(p.IDs[from], key)
	for _, n := range p.Tables[from] {
		if digits := sharedDigits(p.IDs[n], key); digits > most || digits == most && p.Distance(n, key) < p.Distance(best, key) {
			best, most = n, digits
		}
	}
	return best
}
