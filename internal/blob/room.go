package blob

import (
	"errors"
	"path/filepath"

	"github.com/pcache/pcache/internal/diskfree"
)

// This file keeps the disk within its cap.

// largest returns how much of a tier one blob may take. A body of unknown
// size gets less, as it pushes others out before it shows whether it fits.
func largest(capacity int64, unannounced bool) int64 {
	if unannounced {
		return capacity / 2
	}
	return capacity - capacity/8
}

// Room returns how much the store can hold. That is less than its size if the filesystem is short of space.
func (s *Store) Room() int64 {
	if s.disk == nil {
		return s.memory.capacity
	}
	free, err := diskfree.Bytes(filepath.Join(s.disk.dir, "..", ".."))
	if err != nil {
		return s.disk.capacity
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	return min(s.disk.capacity, s.disk.used()+free)
}

// reservation is one file's share of the disk while it is written.
type reservation struct {
	taken, reserved int64
	unannounced     bool
}

// used leaves out the files that are on their way out.
func (d *disk) used() int64 {
	return d.index.usage.spare + d.index.usage.primary + d.index.pinned + d.packs.slack + d.packLimit + d.writing + d.deletions.stuckSpace
}

// shrinkDisk evicts files until they and those being written fit in limit. It needs s.mu.
func (s *Store) shrinkDisk(limit int64) {
	d := s.disk
	for evicted := 0; d.used() > limit; evicted++ {
		if d.reclaim() {
			continue
		}
		victim := d.index.victim(d.capacity)
		if victim == 0 {
			return
		}
		if p := d.packs.bySerial[d.index.at(victim).pack]; p != nil && evicted >= maxScattered {
			s.evictPack(p, false)
		} else {
			s.memory.loseFile(d.forget(victim))
		}
	}
}

// reserve sets room aside for a file of this length, without evicting yet. It needs Store.mu.
func (d *disk) reserve(c *reservation, length int64) error {
	more := spaceFor(length) - c.reserved
	if more <= 0 {
		return nil
	}
	if room := d.capacity - d.index.pinned; d.reserved+more > room-d.packLimit || c.reserved+more > largest(room, c.unannounced) {
		return ErrNoRoom
	}
	d.reserved += more
	c.reserved += more
	return nil
}

// release needs Store.mu.
func (d *disk) release(c *reservation) {
	d.writing -= c.taken
	d.reserved -= c.reserved
	c.taken, c.reserved = 0, 0
}

// makeRoom returns once a file may grow to this length within the cap. It
// waits only for as many deletions as that takes.
func (s *Store) makeRoom(c *reservation, length int64) error {
	d, r := s.disk, &s.disk.deletions
	s.mu.Lock()
	defer s.unlock()
	more := spaceFor(length) - c.taken
	if err := d.reserve(c, length); err != nil || more <= 0 {
		return err
	}
	c.taken += more
	d.writing += more
	r.retry()
	s.shrinkDisk(d.capacity)
	s.startDeleting()

	spare := d.capacity - d.used()
	failures, enough := r.failures, r.queuedSpace-max(spare, 0)
	for r.triedSpace < enough {
		r.progress.Wait()
	}
	if spare < 0 || r.failures != failures && d.used() > d.capacity {
		return errors.New("old files cannot be removed")
	}
	return nil
}
