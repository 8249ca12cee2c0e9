package blob

import "runtime"

// SpareDivisor sets the share of a full tier that spare blobs keep. Beyond it they
// are evicted first, so that the capacities of a cluster's stores add up.
const SpareDivisor = 16

// usage is the bytes that a tier's blobs take.
type usage struct{ spare, primary int64 }

func (u *usage) add(retention Retention, bytes int64) {
	if retention.spare() {
		u.spare += bytes
	} else {
		u.primary += bytes
	}
}

func (u *usage) spareGoesFirst(capacity int64) bool {
	return u.spare > capacity/SpareDivisor || u.primary == 0
}

// Held is a blob as Each lists it.
type Held struct {
	ID        ID
	Retention Retention
	// Bytes is the room that it takes, with its label.
	Bytes int64
	Tag   Tag
}

// Each lists the blobs that are not transient, without reading any file. visit must not use the store.
// Every so often Each lets other calls in, and may then miss or repeat a blob that moves.
func (s *Store) Each(visit func(Held)) {
	s.mu.Lock()
	defer s.mu.Unlock()
	steps := 0
	yield := func() {
		if steps++; steps%slabSize == 0 {
			s.mu.Unlock()
			runtime.Gosched()
			s.mu.Lock()
		}
	}
	for _, group := range s.memory.groups {
		for _, o := range group {
			if o.serial == 0 && o.Retention() != Transient {
				arrived, _ := o.Progress()
				visit(Held{o.ID, o.Retention(), o.Label().Footprint() + arrived, o.Label().Tag()})
			}
		}
		yield()
	}
	if s.disk == nil {
		return
	}
	for at := range s.disk.index.all {
		if e := s.disk.index.at(at); e.retention != Transient {
			visit(Held{ID{e.group, e.member}, e.retention, e.space(), e.tag})
		}
		yield()
	}
}

// Peek returns a blob's label, or nil, and its length once it is complete. It counts as no use, and puts nothing in the memory.
func (s *Store) Peek(id ID) (label Label, length int64) {
	s.mu.Lock()
	o, name := s.memory.find(id), fileName{}
	if at := s.slotOf(id); at != 0 {
		name = s.disk.index.at(at).fileName
	}
	if s.mu.Unlock(); o == nil && name.serial != 0 {
		o, _ = s.load(name) // the next real use reports damage
	}
	if o == nil {
		return nil, 0
	}
	if length, complete := o.Progress(); complete {
		return o.Label(), length
	}
	return o.Label(), UnknownSize
}

// SetTag remembers the tag of a label that Peek returned raw.
func (s *Store) SetTag(id ID, tag Tag) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if at := s.slotOf(id); at != 0 {
		s.disk.index.at(at).tag = tag
	}
}
