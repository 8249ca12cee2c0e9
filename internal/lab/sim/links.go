package sim

import "slices"

// links is one node's index cache: the homes outside its table that it reaches most.
type links struct {
	uses   map[Node]float64
	active []Node
}

func (l *links) reached(home Node, size int) {
	if l.uses == nil {
		l.uses = map[Node]float64{}
	}
	if l.uses[home]++; slices.Contains(l.active, home) {
		return
	}
	if len(l.active) < size {
		l.active = append(l.active, home)
		return
	}
	least := 0
	for i, n := range l.active {
		if l.uses[n] < l.uses[l.active[least]] {
			least = i
		}
	}
	if l.uses[home] > l.uses[l.active[least]] {
		l.active[least] = home
	}
}

// age halves the counts, and forgets a home that was reached once after three halvings.
func (l *links) age() {
	for home := range l.uses {
		if l.uses[home] /= 2; l.uses[home] < 0.25 {
			delete(l.uses, home)
		}
	}
	l.active = slices.DeleteFunc(l.active, func(n Node) bool { return l.uses[n] == 0 })
}
