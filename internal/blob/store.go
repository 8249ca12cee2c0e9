// Package blob holds immutable bytes, in memory over a disk, each tier within a bound.
// A blob can be read while it is written. The least recently used ones are evicted first.
//
// It keeps its own index of the disk, because that takes 110 bytes a blob and
// holds no pointers, where a library's LRU list takes several times as much.
package blob

import (
	"errors"
	"log/slog"
	"math"
	"sync"
)

// ErrNoRoom reports a blob that does not fit.
var ErrNoRoom = errors.New("the store has no room for the object")

// Config sizes a store.
type Config struct {
	// Memory and Disk are in bytes. With a Disk of zero, Dir is not touched.
	Memory, Disk int64
	// Dir must be this store's alone.
	Dir string
	Log *slog.Logger
	// Pinned is passed to Pin before anything is evicted.
	Pinned []ID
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
	// reserved is the memory that writes in progress hold or will need.
	reserved int64
}

// Open returns a store with what its folder holds. A disk that fails costs
// only caching, so there is no error.
func Open(cfg Config) *Store {
	s := &Store{memory: newMemory(cfg.Memory), spillAt: math.MaxInt64}
	if cfg.Disk > 0 {
		// However small the memory, it must have room for the heads of writes in progress.
		const minMemory, bodiesAtOnce = 1 << 20, 64
		s.memory.capacity = max(cfg.Memory, minMemory)
		s.disk, s.spillAt = openDisk(cfg, s.memory.capacity), min(SmallBody, s.memory.capacity/bodiesAtOnce)
		s.disk.deletions.progress.L = &s.mu
		s.Pin(cfg.Pinned)
		s.mu.Lock()
		defer s.unlock()
		s.shrinkDisk(cfg.Disk)
	}
	return s
}

// Close returns once every complete blob is on the disk. Later ones stay in memory.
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
		s.awaitDeletions()
		s.mu.Unlock()
		s.disk.syncer.close()
	})
}

// unlock releases s.mu, after bringing the memory within its bound and starting the deletions that are queued.
func (s *Store) unlock() {
	s.memory.trim(s.disk != nil)
	if s.disk != nil {
		s.startDeleting()
	}
	s.mu.Unlock()
}

// Group returns the blobs of a group, the latest first. The caller must not change the slice.
func (s *Store) Group(group uint64) []*Blob {
	s.lockLoaded(group)
	defer s.unlock()
	return s.memory.groups[group]
}

// Has reports whether a blob is complete here, without reading its file.
func (s *Store) Has(id ID) bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	if o := s.memory.find(id); o != nil {
		_, complete := o.Progress()
		return complete
	}
	return s.slotOf(id) != 0
}

// Drop removes the blob with an ID, without reading its file.
func (s *Store) Drop(id ID) { s.dropIf(id, func(Retention) bool { return true }) }

// DropSpare is Drop, unless the blob is to be kept.
func (s *Store) DropSpare(id ID) {
	s.dropIf(id, func(r Retention) bool { return r.spare() && !s.pinned(id) })
}

func (s *Store) dropIf(id ID, goes func(Retention) bool) {
	s.mu.Lock()
	defer s.unlock()
	if o := s.memory.find(id); o != nil && goes(o.Retention()) {
		s.drop(o)
	} else if at := s.slotOf(id); at != 0 && goes(s.disk.index.at(at).retention) {
		s.disk.forget(at)
	}
}

// slotOf returns the index entry with an ID, or zero. It needs s.mu.
func (s *Store) slotOf(id ID) slot {
	if s.disk != nil {
		for at := range s.disk.index.siblings(id.Group) {
			if s.disk.index.at(at).member == id.Member {
				return at
			}
		}
	}
	return 0
}

// fileOf returns the index entry of a blob, or zero. It needs s.mu.
func (s *Store) fileOf(o *Blob) slot {
	if o.serial == 0 {
		return 0
	}
	return s.disk.index.find(o.ID.Group, o.serial)
}

// Touch records a use of the blob.
func (o *Blob) Touch() {
	s := o.store
	s.mu.Lock()
	defer s.mu.Unlock()
	s.memory.list(o).Get(o.ID)
	o.used = true
	if at := s.fileOf(o); at != 0 {
		s.disk.index.use(at, s.disk.index.at(at).retention)
	}
}

// SetRetention changes how hard the store tries to keep the blob. It counts as a use.
func (o *Blob) SetRetention(retention Retention) {
	s := o.store
	s.mu.Lock()
	defer s.unlock()
	if at := s.fileOf(o); at != 0 {
		s.disk.index.use(at, retention)
	}
	if held := s.resident(o); held != nil {
		was := held.Retention()
		if s.memory.setRetention(held, retention); was == Transient {
			s.saveLater(held)
		}
	}
}

// resident returns the blob as it is in memory, or nil. It may have left since, and been loaded again. It needs s.mu.
func (s *Store) resident(o *Blob) *Blob {
	if held := s.memory.find(o.ID); held == o || held != nil && held.serial != 0 && held.serial == o.serial {
		return held
	}
	return nil
}

// Drop removes this very blob, and not a later one with its ID. Its file is deleted in the background.
func (o *Blob) Drop() {
	o.store.mu.Lock()
	defer o.store.unlock()
	o.store.drop(o)
}

// Erase is Drop, but the caller deletes the file by calling finish. After that, no crash brings the blob back.
func (o *Blob) Erase() (finish func()) {
	s := o.store
	s.mu.Lock()
	defer s.unlock()
	files := s.takeDeletions(func() { s.drop(o) })
	return func() {
		s.mu.Lock()
		defer s.unlock()
		for _, file := range files {
			s.remove(file)
		}
	}
}

// drop needs s.mu.
func (s *Store) drop(o *Blob) {
	if at := s.fileOf(o); at != 0 {
		s.disk.forget(at)
	}
	if held := s.resident(o); held != nil {
		s.memory.remove(held)
	}
}
