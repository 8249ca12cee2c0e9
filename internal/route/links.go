package route

import (
	"cmp"
	"maps"
	"slices"
	"sync"
	"sync/atomic"

	"github.com/pcache/pcache/internal/dht"
)

const (
	// LinkHalfLife is the number of intervals after which the counts of use are halved.
	LinkHalfLife = 24
	// forgetBelow drops a home that was reached once, after three halvings.
	forgetBelow = 0.25
	// candidateFactor is how many homes are counted for each that can be a link.
	candidateFactor = 4
)

// links is the index cache: the homes outside the routing table that this node
// reaches most (LFU with aging). They are PRing's acceleration links, since a
// popular home ends up in many nodes' caches.
type links struct {
	size     int
	snapshot atomic.Pointer[[]dht.Contact]

	mu      sync.Mutex
	homes   map[dht.ID]*link
	changed bool
}

type link struct {
	contact dht.Contact
	uses    float64
	active  bool
}

func newLinks(size int) *links {
	l := &links{size: size, homes: map[dht.ID]*link{}}
	l.snapshot.Store(new([]dht.Contact))
	return l
}

// active returns the links. The caller must not change the slice.
func (l *links) active() []dht.Contact { return *l.snapshot.Load() }

// Links returns the homes outside its table that this node stays connected to.
func (r *Router) Links() []dht.Contact { return r.links.active() }

// Reached counts a lookup that ended at home, which may so become a link.
func (r *Router) Reached(home dht.Contact) {
	if !r.View().Knows(home) {
		r.links.reached(home)
	}
}

func (l *links) reached(home dht.Contact) {
	if l.size == 0 {
		return
	}
	l.mu.Lock()
	defer l.mu.Unlock()
	known := l.homes[home.ID]
	if known == nil {
		if len(l.homes) >= candidateFactor*l.size {
			delete(l.homes, l.leastUsed(false).contact.ID)
		}
		known = &link{}
		l.homes[home.ID] = known
	}
	known.contact = home
	known.uses++
	if !known.active && known.uses > 1 && (len(l.active()) < l.size || known.uses > l.leastUsed(true).uses) {
		l.elect()
	}
}

func (l *links) leastUsed(active bool) (least *link) {
	for _, candidate := range l.homes {
		if candidate.active == active && (least == nil || candidate.uses < least.uses) {
			least = candidate
		}
	}
	return least
}

// age halves the counts, so that what was popular gives way to what is.
func (l *links) age() {
	l.mu.Lock()
	defer l.mu.Unlock()
	for id, known := range l.homes {
		if known.uses /= 2; known.uses < forgetBelow {
			delete(l.homes, id)
		}
	}
	l.elect()
}

// elect makes the most used homes the links. On a tie a link stays one. A single use says nothing of the next.
func (l *links) elect() {
	rank := func(k *link) float64 {
		if k.active {
			return k.uses + forgetBelow/2
		}
		return k.uses
	}
	var elected []dht.Contact
	for i, known := range slices.SortedFunc(maps.Values(l.homes), func(a, b *link) int { return cmp.Compare(rank(b), rank(a)) }) {
		if known.active = i < l.size && (known.active || known.uses > 1); known.active {
			elected = append(elected, known.contact)
		}
	}
	l.snapshot.Store(&elected)
	l.changed = true
}

// takeChange returns the links' ids if they may have changed since the last call.
func (l *links) takeChange() (ids []dht.ID, changed bool) {
	l.mu.Lock()
	defer l.mu.Unlock()
	if changed, l.changed = l.changed, false; changed {
		for _, p := range l.active() {
			ids = append(ids, p.ID)
		}
	}
	return ids, changed
}
