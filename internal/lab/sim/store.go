package sim

import (
	"math"

	"github.com/hashicorp/golang-lru/v2/simplelru"

	"github.com/pcache/pcache/internal/blob"
)

// store is one node's objects with their sizes, least recently used out first.
type store struct {
	// only holds the home copies where those go last, and spare all others.
	only, spare      *simplelru.LRU[uint32, int64]
	used, spareBytes int64
}

func newStore() *store {
	// The lists count objects, so their own bound is out of reach. They fail only on a size below one.
	only, _ := simplelru.NewLRU[uint32, int64](math.MaxInt, nil)
	spare, _ := simplelru.NewLRU[uint32, int64](math.MaxInt, nil)
	return &store{only: only, spare: spare}
}

// use reports whether the object is held.
func (s *store) use(object uint32) bool {
	_, held := s.spare.Get(object)
	if !held {
		_, held = s.only.Get(object)
	}
	return held
}

func (s *store) has(object uint32) bool { return s.spare.Contains(object) || s.only.Contains(object) }

// add evicts spare copies first, as the daemon does, while they have more than their reserve.
func (s *store) add(object uint32, size, capacity int64, only bool) {
	if size > capacity || s.use(object) {
		return
	}
	for s.used += size; s.used > capacity; {
		if s.spareBytes > capacity/blob.SpareDivisor || s.only.Len() == 0 {
			oldest, _, _ := s.spare.GetOldest()
			s.drop(oldest)
		} else {
			_, freed, _ := s.only.RemoveOldest()
			s.used -= freed
		}
	}
	if only {
		s.only.Add(object, size)
	} else {
		s.spare.Add(object, size)
		s.spareBytes += size
	}
}

// drop removes a spare copy.
func (s *store) drop(object uint32) {
	if size, ok := s.spare.Peek(object); ok {
		s.spare.Remove(object)
		s.used, s.spareBytes = s.used-size, s.spareBytes-size
	}
}
