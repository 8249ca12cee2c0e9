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

	// The rest belongs to Store.mu.
	index *index
	// writing is the space of the files that are not in the index yet, and
	// promised what those hold or will need.
	writing, promised int64
	removals          removals
	failed, warned    time.Time
	closed            bool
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
				d.doomStray(filepath.Join(folder.Name(), text))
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
			d.syncer.changed(d.dir, filepath.Dir(d.dir), filepath.Dir(filepath.Dir(d.dir)))
			file, err = openFile(path, flags)
		}
	}
	return file, path, err
}

// openFile opens a file that may be renamed and removed while it is open,
// which on Windows takes a Root.
func openFile(path string, flags int) (*os.File, error) {
	if runtime.GOOS != "windows" {
		return os.OpenFile(path, flags|syscall.O_NONBLOCK, 0o600) // it means nothing to a file, and spares Go four calls
	}
	root, err := os.OpenRoot(filepath.Dir(path))
	if err != nil {
		return nil, err
	}
	defer root.Close()
	return root.OpenFile(filepath.Base(path), flags, 0o600)
}

// renameNew gives a file a name that none has, and so spares os.Rename's look at that.
func renameNew(from, to string) error {
	if syscall.Rename(from, to) == nil {
		return nil
	}
	return os.Rename(from, to) // which handles interruptions and long paths, and words the error
}

// forget takes a file out of the index and dooms it.
func (d *disk) forget(s slot) fileName {
	name := d.index.remove(s)
	d.removals.doom(d.path(name), name.space())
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
func (d *disk) usable() bool { return d != nil && !d.closed && time.Since(d.failed) > retryAfter }

// diskFailed pauses writing. It returns the error that a writer should give.
func (s *Store) diskFailed(err error) error {
	if errors.Is(err, ErrNoRoom) {
		return err
	}
	d := s.disk
	s.mu.Lock()
	defer s.unlock()
	if (errors.Is(err, syscall.ENOSPC) || errors.Is(err, syscall.EDQUOT)) && d.usable() {
		s.shrinkDisk(d.used() - d.used()/yieldDivisor)
	}
	d.failed = time.Now()
	d.warn(err)
	return fmt.Errorf("%w: %s", ErrNoRoom, err.Error())
}

// warn needs Store.mu.
func (d *disk) warn(err error) {
	if time.Since(d.warned) > warnEvery {
		d.warned = time.Now()
		d.log.Warn("the disk fails; objects are kept in memory or not at all", "error", err)
	}
}
