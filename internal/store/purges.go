package store

import (
	"cmp"
	"slices"

	"github.com/pcache/pcache/internal/keyspace"
)

// A node remembers the latest purgesPerShelf purges on each of PurgeShelves
// shelves. What it keeps depends only on the purges, and not on its clock, so
// nodes that have heard the same ones agree.
const (
	PurgeShelves   = 32
	purgesPerShelf = 128
)

// maxEffective is how many of the purges that removed a copy are remembered as such.
const maxEffective = 256

// Purge is a version with no body. It bars every copy of a URL that was
// fetched without knowing of it.
type Purge struct {
	Key     keyspace.Key
	Version uint64
}

// purges is the remembered purges. Store.mu guards it.
type purges struct {
	shelves [PurgeShelves][]Purge // highest version first
	digests [PurgeShelves]uint64
	// effective is the latest purges that removed a copy here, oldest first.
	effective []Purge
}

func shelfOf(key keyspace.Key) int { return int(key[0]) % PurgeShelves }

func (p *purges) epoch(key keyspace.Key) uint64 {
	for _, purge := range p.shelves[shelfOf(key)] {
		if purge.Key == key {
			return purge.Version
		}
	}
	return 0
}

func (p *purges) add(purge Purge) {
	index := shelfOf(purge.Key)
	shelf := slices.DeleteFunc(p.shelves[index], func(old Purge) bool { return old.Key == purge.Key })
	at, _ := slices.BinarySearchFunc(shelf, purge, func(a, b Purge) int {
		return cmp.Or(cmp.Compare(b.Version, a.Version), slices.Compare(a.Key[:], b.Key[:]))
	})
	shelf = slices.Insert(shelf, at, purge)
	p.shelves[index] = shelf[:min(len(shelf), purgesPerShelf)]
	p.digests[index] = 0
	for _, kept := range p.shelves[index] {
		p.digests[index] += (kept.Key.Prefix() | 1) * kept.Version
	}
}

// Purge removes the copies that a purge bars, and refuses them from now on.
func (s *Store) Purge(purge Purge) {
	if purge.Version <= s.Epoch(purge.Key) {
		return
	}
	s.lockLoaded(purge.Key)
	defer s.unlock()
	purge.Version = max(purge.Version, s.purges.epoch(purge.Key))
	s.purges.add(purge)
	// A crash must not bring them back.
	s.removeNow(func() {
		for _, o := range s.variants(purge.Key) {
			if o.Epoch < purge.Version {
				s.drop(o)
				s.purges.markEffective(purge)
			}
		}
	})
}

func (p *purges) markEffective(purge Purge) {
	if !slices.Contains(p.effective, purge) {
		p.effective = append(p.effective[max(len(p.effective)+1-maxEffective, 0):], purge)
	}
}

// RemovedBy reports whether a recent purge removed a copy here. Gossip can
// deliver a purge before the broadcast that asks this.
func (s *Store) RemovedBy(purge Purge) bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	return slices.Contains(s.purges.effective, purge)
}

// Epoch returns the version of the last known purge of a URL, or zero.
func (s *Store) Epoch(key keyspace.Key) uint64 {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.purges.epoch(key)
}

// PurgeDigests sums up the remembered purges, a number for each shelf.
func (s *Store) PurgeDigests() [PurgeShelves]uint64 {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.purges.digests
}

// PurgesUnlike returns the purges that a node with these digests may lack.
func (s *Store) PurgesUnlike(digests [PurgeShelves]uint64) []Purge {
	s.mu.Lock()
	defer s.mu.Unlock()
	var unlike []Purge
	for i, shelf := range s.purges.shelves {
		if s.purges.digests[i] != digests[i] {
			unlike = append(unlike, shelf...)
		}
	}
	return unlike
}
