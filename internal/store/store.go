// Package store holds a node's objects in memory over a disk, least recently
// used out first, each within a bound in bytes. An object can be read while it
// is written.
package store

import (
	"errors"
	"log/slog"
	"math"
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

	errNoBody = errors.New("the head is not for a body that is here")
)

// Config sizes a store.
type Config struct {
	// Memory and Disk are in bytes. With a Disk of zero, Dir is not touched.
	Memory, Disk int64
	// Dir must be this store's alone.
	Dir string
	Log *slog.Logger
}

// Store is safe for concurrent use.
type Store struct {
	disk *disk // nil if there is none
	// spillAt is the size beyond which a body is written straight to its file.
	spillAt int64
	// writers counts the files being finished.
	writers sync.WaitGroup
	closing sync.Once

	mu     sync.Mutex
	memory *memory
	// promised is the memory that writes in progress hold or will need.
	promised int64
	purges   purges
}

// Open returns a store with what its folder holds. A disk that fails costs
// only caching, so there is no error.
func Open(cfg Config) *Store {
	s := &Store{memory: newMemory(cfg.Memory), spillAt: math.MaxInt64}
	if cfg.Disk > 0 {
		// However small the memory, it must have room for the heads of writes in progress.
		const minMemory, bodiesAtOnce = 1 << 20, 64
		s.memory.capacity = max(cfg.Memory, minMemory)
		s.disk, s.spillAt = openDisk(cfg, s.memory.capacity), min(smallBody, s.memory.capacity/bodiesAtOnce)
		s.disk.removals.progress.L = &s.mu
		s.mu.Lock()
		defer s.unlock()
		s.shrinkDisk(cfg.Disk)
	}
	return s
}

// Close returns once every complete object is on the disk. Later ones stay in memory.
func (s *Store) Close() {
	if s.disk == nil {
		return
	}
	s.closing.Do(func() {
		s.mu.Lock()
		s.disk.closed = true
		s.endBatch()
		s.mu.Unlock()
		s.writers.Wait()
		s.mu.Lock()
		s.awaitRemovals()
		s.mu.Unlock()
		s.disk.syncer.close()
	})
}

// unlock releases s.mu, after bringing the memory within its bound and sending the doomed files on their way.
func (s *Store) unlock() {
	s.memory.trim(s.disk != nil)
	if s.disk != nil {
		s.startRemoving()
	}
	s.mu.Unlock()
}

// variants returns a URL's objects in memory. It needs s.mu.
func (s *Store) variants(key keyspace.Key) []*Object {
	found := s.memory.variants[key.Prefix()]
	stranger := func(o *Object) bool { return o.ID.Key != key }
	if slices.ContainsFunc(found, stranger) {
		return slices.DeleteFunc(slices.Clone(found), stranger)
	}
	return found
}

// Variants returns the objects of a URL, which all have the same Vary. The
// caller must not change the slice.
func (s *Store) Variants(key keyspace.Key) []*Object {
	s.lockLoaded(key)
	defer s.unlock()
	return s.variants(key)
}

// Get returns an object, or nil.
func (s *Store) Get(id ID) *Object {
	s.lockLoaded(id.Key)
	defer s.unlock()
	return s.memory.find(id)
}

// fileOf returns the index entry of an object, or zero. It needs s.mu.
func (s *Store) fileOf(o *Object) slot {
	if o.serial == 0 {
		return 0
	}
	return s.disk.index.find(o.ID.Key.Prefix(), o.serial)
}

// Touch records a use of the object.
func (s *Store) Touch(o *Object) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.memory.list(o).Get(o.ID)
	o.used = true
	if at := s.fileOf(o); at != 0 {
		s.disk.index.use(at, s.disk.index.at(at).role)
	}
}

// SetRole gives the object with this id the role that change returns for its present one.
func (s *Store) SetRole(id ID, change func(Role) Role) {
	s.lockLoaded(id.Key)
	defer s.unlock()
	if o := s.memory.find(id); o != nil {
		s.setRole(o, change(o.Role()))
	}
}

func (s *Store) setRole(o *Object, role Role) {
	was := o.Role()
	if role == was {
		return
	}
	s.memory.setRole(o, role)
	if at := s.fileOf(o); at != 0 {
		s.disk.index.use(at, role)
	} else if was == Transient {
		s.saveLater(o)
	}
}

// Reassign gives every object the role that change returns for its key's
// prefix and its present role.
func (s *Store) Reassign(change func(prefix uint64, role Role) Role) {
	s.mu.Lock()
	defer s.unlock()
	if s.disk != nil {
		for at := range s.disk.index.all {
			if e := s.disk.index.at(at); change(e.prefix, e.role) != e.role {
				s.disk.index.use(at, change(e.prefix, e.role))
			}
		}
	}
	for prefix, variants := range s.memory.variants {
		for _, o := range variants {
			s.setRole(o, change(prefix, o.Role()))
		}
	}
}

// Drop removes this very object, and not a later version.
func (s *Store) Drop(o *Object) {
	s.mu.Lock()
	defer s.unlock()
	s.drop(o)
}

// drop needs s.mu.
func (s *Store) drop(o *Object) {
	if at := s.fileOf(o); at != 0 {
		s.disk.forget(at)
	}
	// It may have left the memory since, and been loaded again.
	if held := s.memory.find(o.ID); held == o || held != nil && held.serial != 0 && held.serial == o.serial {
		s.memory.remove(held)
	}
}

// DropIn removes the object with this id if it has this role.
func (s *Store) DropIn(id ID, role Role) {
	s.lockLoaded(id.Key)
	defer s.unlock()
	if o := s.memory.find(id); o != nil && o.Role() == role {
		s.drop(o)
	}
}

// Usage returns what is held as Home, Replica and Local, which stands for every local role.
func (s *Store) Usage() map[Role]Usage {
	s.mu.Lock()
	defer s.mu.Unlock()
	unsaved := s.memory.unsaved
	for o := range s.memory.pinned {
		if arrived, _ := o.Progress(); !o.dropped {
			unsaved.count(o.Role(), 1, o.footprint()+arrived)
		}
	}
	var saved tally
	if s.disk != nil {
		saved = s.disk.index.usage
	}
	usage := map[Role]Usage{}
	for role := Local; role < roleCount; role++ {
		shown := role
		if role < Replica {
			shown = Local
		}
		usage[shown] = Usage{usage[shown].Objects + unsaved[role].Objects + saved[role].Objects, usage[shown].Bytes + unsaved[role].Bytes + saved[role].Bytes}
	}
	return usage
}
