package store

import (
	"cmp"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"log/slog"
	"os"
	"path/filepath"
	"runtime"
	"slices"
	"sync"
	"sync/atomic"
	"syscall"
	"time"
)

const (
	// maxSaving is how many files are being finished at once.
	maxSaving = 4
	// retryAfter is how long a disk that failed a write is left alone.
	retryAfter = 2 * time.Second
	// warnEvery spaces the warnings about a failing disk.
	warnEvery = time.Minute
	// yieldDivisor is the share of its files that the store gives up when the filesystem is full.
	yieldDivisor = 16
)

// disk is the tier under the memory: one file for each object.
type disk struct {
	dir      string
	capacity int64
	log      *slog.Logger
	serial   atomic.Uint64
	syncer   *syncer
	saving   chan struct{}
	// clearing is held from when room is made until its files are really gone.
	clearing sync.Mutex

	// The rest belongs to Store.mu.
	index *index
	// writing is the space of the files that are not in the index yet, and
	// promised what those hold or will need.
	writing, promised int64
	// doomed holds the paths to remove once Store.mu is released.
	doomed         []string
	failed, warned time.Time
}

// openDisk indexes the files in dir, and dooms what a crash left. A folder
// that cannot be read is an empty one.
func openDisk(dir string, capacity int64, log *slog.Logger) *disk {
	d := &disk{dir: filepath.Join(dir, formatFolder), capacity: capacity, log: log, index: newIndex(), saving: make(chan struct{}, maxSaving)}
	var names []fileName
	for shard := range uint64(shards) {
		var err error
		if names, err = d.scan(fileName{prefix: shard}.shard(), names); err != nil && !errors.Is(err, fs.ErrNotExist) {
			log.Warn("cannot read stored objects", "error", err)
		}
	}
	// The order of use is not kept, so the order of writing stands in for it.
	slices.SortFunc(names, func(a, b fileName) int { return cmp.Compare(a.serial, b.serial) })
	d.serial.Store(uint64(time.Now().UnixMicro()))
	for _, name := range names {
		d.forgetRival(name)
		d.index.add(name, name.written)
		d.serial.Store(max(d.serial.Load(), name.serial))
	}
	d.syncer = startSyncer(d.dir, log)
	return d
}

func (d *disk) scan(shard string, names []fileName) ([]fileName, error) {
	const batch = 4096
	folder, err := os.Open(filepath.Join(d.dir, shard))
	if err != nil {
		return names, err
	}
	defer folder.Close()
	for {
		texts, err := folder.Readdirnames(batch)
		for _, text := range texts {
			if name, ok := parseFileName(text); ok && name.shard() == shard {
				names = append(names, name)
			} else {
				d.doomed = append(d.doomed, filepath.Join(folder.Name(), text))
			}
		}
		if errors.Is(err, io.EOF) {
			return names, nil
		} else if err != nil {
			return names, err
		}
	}
}

func (d *disk) path(name fileName) string { return filepath.Join(d.dir, name.shard(), name.String()) }

// newName returns a name for an object's file, but for its size.
func (d *disk) newName(o *Object) fileName {
	return fileName{prefix: o.ID.Key.Prefix(), variant: variantPrefix(o.ID), serial: d.serial.Add(1), written: o.Role()}
}

// create makes a file that a start would clear away.
func (d *disk) create(o *Object) (file *os.File, path string, err error) {
	const flags = os.O_RDWR | os.O_CREATE | os.O_EXCL
	path = d.path(d.newName(o)) + partialSuffix
	// The folder is made late, and again if someone has emptied the user's caches.
	if file, err = openFile(path, flags); errors.Is(err, fs.ErrNotExist) {
		if err = os.MkdirAll(filepath.Dir(path), 0o700); err == nil {
			file, err = openFile(path, flags)
		}
	}
	return file, path, err
}

// openFile opens a file that may be renamed and removed while it is open,
// which on Windows takes a Root.
func openFile(path string, flags int) (*os.File, error) {
	if runtime.GOOS != "windows" {
		return os.OpenFile(path, flags, 0o600)
	}
	root, err := os.OpenRoot(filepath.Dir(path))
	if err != nil {
		return nil, err
	}
	defer root.Close()
	return root.OpenFile(filepath.Base(path), flags, 0o600)
}

// forget takes a file out of the index and dooms it.
func (d *disk) forget(s slot) fileName {
	name := d.index.remove(s)
	d.doomed = append(d.doomed, d.path(name))
	return name
}

// forgetRival forgets another file for the same object.
func (d *disk) forgetRival(name fileName) {
	for s := range d.index.siblings(name.prefix) {
		if d.index.at(s).variant == name.variant {
			d.forget(s)
			return
		}
	}
}

// usable reports whether a write is worth trying.
func (d *disk) usable() bool { return d != nil && time.Since(d.failed) > retryAfter }

// shrinkDisk evicts files until they and those being written fit in limit. It needs s.mu.
func (s *Store) shrinkDisk(limit int64) {
	d := s.disk
	for d.used() > limit {
		victim := d.index.victim(d.capacity)
		if victim == 0 {
			return
		}
		s.memory.loseFile(d.forget(victim))
	}
}

func (d *disk) used() int64 {
	spare, only := d.index.usage.bytes()
	return spare + only + d.writing
}

// claim is one file's share of the disk while it is written.
type claim struct{ taken, promised int64 }

// promise reserves room for a file of this length, without evicting yet. It needs Store.mu.
func (d *disk) promise(c *claim, length int64) error {
	more := max(spaceFor(length)-c.promised, 0)
	if d.promised+more > d.capacity {
		return ErrNoRoom
	}
	d.promised += more
	c.promised += more
	return nil
}

// release needs Store.mu.
func (d *disk) release(c *claim) {
	d.writing -= c.taken
	d.promised -= c.promised
	*c = claim{}
}

// makeRoom returns once a file may grow to this length within the cap.
func (s *Store) makeRoom(c *claim, length int64) error {
	d := s.disk
	s.mu.Lock()
	err := d.promise(c, length)
	if more := spaceFor(length) - c.taken; err == nil && more > 0 {
		c.taken += more
		d.writing += more
		s.shrinkDisk(d.capacity)
	}
	s.mu.Unlock()
	s.clear()
	return err
}

// clear removes the doomed files. When it returns, all that were doomed before are gone.
func (s *Store) clear() {
	d := s.disk
	d.clearing.Lock()
	defer d.clearing.Unlock()
	s.mu.Lock()
	doomed := d.doomed
	d.doomed = nil
	s.mu.Unlock()
	for _, path := range doomed {
		if err := os.Remove(path); err == nil {
			d.syncer.removed(path)
		} else if !errors.Is(err, fs.ErrNotExist) {
			s.diskFailed(err)
		}
	}
}

// diskFailed pauses writing. It returns the error that a writer should give.
func (s *Store) diskFailed(err error) error {
	if errors.Is(err, ErrNoRoom) {
		return err
	}
	d := s.disk
	s.mu.Lock()
	defer s.mu.Unlock()
	if errors.Is(err, syscall.ENOSPC) && d.usable() {
		s.shrinkDisk(d.used() - d.used()/yieldDivisor)
	}
	if d.failed = time.Now(); time.Since(d.warned) > warnEvery {
		d.warned = d.failed
		d.log.Warn("the disk fails; objects are kept in memory or not at all", "error", err)
	}
	return fmt.Errorf("%w: %s", ErrNoRoom, err.Error())
}
