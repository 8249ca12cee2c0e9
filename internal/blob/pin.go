package blob

// PinRoom returns how much of the store may be pinned: half of its disk, so that the rest still works as a cache.
func (s *Store) PinRoom() int64 {
	if s.disk == nil {
		return 0
	}
	return s.Room() / 2
}

// Pin keeps the files with these IDs from being evicted, those that come later too, until as many calls of Unpin.
// Dropping one still removes it. Pins are not saved.
func (s *Store) Pin(ids []ID) { s.countPins(ids, 1) }

// Unpin undoes Pin.
func (s *Store) Unpin(ids []ID) { s.countPins(ids, -1) }

func (s *Store) countPins(ids []ID, delta int) {
	if s.disk == nil {
		return
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	x := s.disk.index
	for _, id := range ids {
		if x.pins[id] += delta; x.pins[id] == 0 {
			delete(x.pins, id)
		}
		if at := s.slotOf(id); at != 0 {
			x.unlink(at)
			x.at(at).pinned = s.pinned(id)
			x.link(at)
		}
	}
}

// Pinned reports whether an ID is pinned.
func (s *Store) Pinned(id ID) bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.pinned(id)
}

func (s *Store) pinned(id ID) bool { return s.disk != nil && s.disk.index.pins[id] > 0 }

// PinnedBytes returns the space of the pinned files.
func (s *Store) PinnedBytes() int64 {
	if s.disk == nil {
		return 0
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.disk.index.pinned
}
