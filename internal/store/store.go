// Package store holds a node's objects, least recently used out first, within
// a bound in bytes. An object can be read while it is written.
package store

import (
	"errors"
	"slices"
	"sync"

	"github.com/pcache/pcache/internal/keyspace"
)

// MaxVariants is how many responses are kept for one URL.
const MaxVariants = 32

// The reasons why an object is not taken.
var (
	ErrNoRoom     = errors.New("the store has no room for the object")
	ErrSuperseded = errors.New("the store has the same or a higher version")
	ErrPurged     = errors.New("the URL was purged after the fetch began")
)

// Config sizes a store.
type Config struct {
	// Memory is in bytes.
	Memory int64
}

// Store is safe for concurrent use.
type Store struct {
	mu     sync.Mutex
	memory *memory
	// promised is the memory that writes in progress hold or will need.
	promised int64
	purges   purges
}

// Open returns an empty store.
func Open(cfg Config) (*Store, error) {
	return &Store{memory: newMemory(cfg.Memory)}, nil
}

// Close releases the store.
func (s *Store) Close() error { return nil }

// Variants returns the objects of a URL, which all have the same Vary. The
// caller must not change the slice.
func (s *Store) Variants(key keyspace.Key) []*Object {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.memory.variants[key]
}

// Get returns an object, or nil.
func (s *Store) Get(id ID) *Object {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.memory.find(id)
}

// Touch records a use of the object.
func (s *Store) Touch(o *Object) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.memory.list(o).Get(o.ID)
}

// Begin makes an object visible in place of its lower versions, and returns
// the writer of its body.
func (s *Store) Begin(meta *Meta, role Role) (*Writer, error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if err := s.admit(meta); err != nil {
		return nil, err
	}
	o := &Object{Meta: meta, body: &body{expected: meta.Size}, pinned: true}
	w := &Writer{store: s, object: o}
	if meta.Size > s.memory.capacity {
		return nil, ErrNoRoom
	}
	if err := s.promise(w, meta.footprint()+max(meta.Size, 0)); err != nil {
		return nil, err
	}
	s.install(o, role)
	s.memory.charge(o, meta.footprint())
	return w, nil
}

// Freshen stores a new head for the complete body of old.
func (s *Store) Freshen(old *Object, meta *Meta, role Role) (*Object, error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	length, complete := old.Progress()
	if !complete || meta.Body != old.Body {
		return nil, errors.New("the head is not for a body that is here")
	}
	if err := s.admit(meta); err != nil {
		return nil, err
	}
	o := &Object{Meta: meta, body: old.body, pinned: true}
	s.install(o, role)
	s.memory.charge(o, meta.footprint()+length)
	s.unpin(o)
	return o, nil
}

// admit says why meta may not replace what is stored.
func (s *Store) admit(meta *Meta) error {
	if meta.Epoch < s.purges.epoch(meta.ID.Key) {
		return ErrPurged
	}
	for _, held := range s.memory.variants[meta.ID.Key] {
		if rivals(held.Meta, meta) && held.Version >= meta.Version {
			return ErrSuperseded
		}
	}
	return nil
}

// rivals reports whether only one of two objects of a URL can stay. A change
// of Vary outdates all the variants that were told apart the old way.
func rivals(a, b *Meta) bool { return a.ID == b.ID || !slices.Equal(a.Vary, b.Vary) }

// install replaces o's rivals. A duty to the cluster passes on to the new version.
func (s *Store) install(o *Object, role Role) {
	kept := 1
	for _, held := range s.memory.variants[o.ID.Key] {
		if held.ID == o.ID && held.Role() >= Replica {
			role = max(role, held.Role())
		}
		if rivals(held.Meta, o.Meta) || kept == MaxVariants {
			s.memory.remove(held)
		} else {
			kept++
		}
	}
	o.role.Store(uint32(role))
	s.memory.insert(o)
}

// promise reserves n more bytes for a write, so that eviction can always find them.
func (s *Store) promise(w *Writer, n int64) error {
	if s.promised+n > s.memory.capacity {
		return ErrNoRoom
	}
	s.promised += n
	w.promised += n
	return nil
}

// allocate counts n bytes that a write is about to take.
func (s *Store) allocate(w *Writer, n int64) error {
	s.mu.Lock()
	defer s.mu.Unlock()
	if err := s.promise(w, max(w.object.charge+n-w.promised, 0)); err != nil {
		return err
	}
	s.memory.charge(w.object, n)
	return nil
}

// settle ends a write.
func (s *Store) settle(w *Writer, keep bool) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.promised -= w.promised
	if !keep {
		s.memory.remove(w.object)
	}
	s.unpin(w.object)
}

func (s *Store) unpin(o *Object) {
	o.pinned = false
	if o.dropped {
		s.memory.used -= o.charge
	}
	s.memory.enlist(o)
	if s.memory.used > s.memory.capacity {
		s.memory.remove(o)
	}
}

// SetRole gives the object with this id the role that change returns for its
// present one. It reports whether there is such an object.
func (s *Store) SetRole(id ID, change func(Role) Role) bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	o := s.memory.find(id)
	if o != nil {
		s.memory.setRole(o, change(o.Role()))
	}
	return o != nil
}

// Reassign gives every object the role that change returns for its key's
// prefix and its present role.
func (s *Store) Reassign(change func(prefix uint64, role Role) Role) {
	s.mu.Lock()
	defer s.mu.Unlock()
	for key, variants := range s.memory.variants {
		for _, o := range variants {
			s.memory.setRole(o, change(key.Prefix(), o.Role()))
		}
	}
}

// Drop removes this very object, and not a later version.
func (s *Store) Drop(o *Object) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.memory.remove(o)
}

// DropIn removes the object with this id if it has this role.
func (s *Store) DropIn(id ID, role Role) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if o := s.memory.find(id); o != nil && o.Role() == role {
		s.memory.remove(o)
	}
}

// Usage returns what is held in each role.
func (s *Store) Usage() map[Role]Usage {
	s.mu.Lock()
	defer s.mu.Unlock()
	var usage [roleCount]Usage
	for _, variants := range s.memory.variants {
		for _, o := range variants {
			usage[o.Role()].Objects++
			usage[o.Role()].Bytes += o.charge
		}
	}
	for _, role := range [...]Role{Private, Sole} {
		usage[Local].Objects += usage[role].Objects
		usage[Local].Bytes += usage[role].Bytes
	}
	return map[Role]Usage{Home: usage[Home], Replica: usage[Replica], Local: usage[Local]}
}
