package piece

import (
	"slices"
	"time"

	"github.com/pcache/pcache/internal/dht"
	"github.com/pcache/pcache/internal/timing"
)

const (
	// A tracker remembers up to maxHolders of a piece while they may be getting it, and then settledHolders.
	maxHolders, settledHolders = 1024, 16
	settledAfter               = time.Minute
)

// holder is a node that was known at some moment to have a piece, or to be getting it.
type holder struct {
	id    dht.ID
	since time.Time
	// parent is the node that it was sent to, if any.
	parent   dht.ID
	complete bool
}

func (h holder) recent(now time.Time) bool { return now.Sub(h.since) < timing.Crowd }

// holders is those of one piece, in the order in which they came.
type holders []holder

// with adds a holder, or replaces what was known of it.
func (hs holders) with(h holder) holders {
	if at := slices.IndexFunc(hs, func(other holder) bool { return other.id == h.id }); at >= 0 {
		hs[at] = h
		return hs
	}
	if len(hs) == maxHolders {
		hs = slices.Delete(hs, 1, 2)
	}
	return append(hs, h)
}

func (hs holders) without(gone func(holder) bool) holders { return slices.DeleteFunc(hs, gone) }

// settle forgets most of the holders, once they are old.
func (hs holders) settle(now time.Time) holders {
	if len(hs) > settledHolders && now.Sub(hs[len(hs)-1].since) > settledAfter {
		return slices.Clone(hs[len(hs)-settledHolders:])
	}
	return hs
}

// downstream returns a node, those that get the piece from it, those that get it from them, and so on.
func (hs holders) downstream(id dht.ID) map[dht.ID]bool {
	children := map[dht.ID][]dht.ID{}
	for _, h := range hs {
		children[h.parent] = append(children[h.parent], h.id)
	}
	delete(children, "") // which is also the ID of a node that works alone
	found := map[dht.ID]bool{}
	for queue := []dht.ID{id}; len(queue) > 0; queue = queue[1:] {
		if !found[queue[0]] {
			found[queue[0]], queue = true, append(queue, children[queue[0]]...)
		}
	}
	return found
}

// root returns the node at the start of the chain through which a node gets the piece.
func (hs holders) root(id dht.ID) dht.ID {
	parents := map[dht.ID]dht.ID{}
	for _, h := range hs {
		parents[h.id] = h.parent
	}
	for steps := 0; parents[id] != "" && steps < len(hs); steps++ {
		id = parents[id]
	}
	return id
}
