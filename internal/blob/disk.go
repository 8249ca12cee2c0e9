package blob

import (
	"errors"
	"fmt"
	"io/fs"
	"log/slog"
	"os"
	"path/filepath"
	"runtime"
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

// disk is the tier under the memory: a file for each blob, or a pack for many small ones.
type disk struct {
	dir      string
	capacity int64
	// packLimit bounds a pack. As much is kept free, for the one being rewritten.
	packLimit int64
	log       *slog.Logger
	serial    atomic.Uint64
	syncer    *syncer
	saving    chan struct{}

	// The rest belongs to Store.mu.
	index *index
	packs packs
	batch *batch // nil if nothing gathers
	// writing is the space of the files that are not in the index yet, and
	// reserved what those hold or will need.
	writing, reserved int64
	deletions         deletions
	failed, warned    time.Time
	closed            bool
}

func openDisk(cfg Config, memory int64) *disk {
	d := &disk{
		dir: filepath.Join(cfg.Dir, formatFolder), capacity: cfg.Disk, log: cfg.Log, saving: make(chan struct{}, maxSaving),
		packLimit: min(maxPack, cfg.Disk/packsOnDisk, memory/packsInRAM),
		index:     newIndex(), packs: packs{bySerial: map[uint64]*pack{}, sparse: map[*pack]struct{}{}},
	}
	d.scan()
	d.syncer = startSyncer(cfg.Log)
	return d
}

func (d *disk) path(name fileName) string {
	if name.pack != 0 {
		return d.packPath(name.pack)
	}
	return filepath.Join(d.dir, name.shard(), name.String())
}

// newName returns a name for a blob's file, but for its size.
func (d *disk) newName(o *Blob) fileName {
	return fileName{group: o.ID.Group, member: o.ID.Member, serial: d.serial.Add(1), letter: retentionLetters[o.Retention()]}
}

func (d *disk) create(path string) (file *os.File, err error) {
	const flags = os.O_RDWR | os.O_CREATE | os.O_EXCL
	// The folder is made late, and again if someone has emptied the user's caches.
	if file, err = openFile(path, flags); errors.Is(err, fs.ErrNotExist) {
		if err = os.MkdirAll(filepath.Dir(path), 0o700); err == nil {
			d.syncer.changed(d.dir, filepath.Dir(d.dir), filepath.Dir(filepath.Dir(d.dir)))
			file, err = openFile(path, flags)
		}
	}
	return file, err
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

// add enters a file or a record as the most recently used.
func (d *disk) add(name fileName, retention Retention, tag Tag) {
	at := d.index.add(name, retention)
	d.index.at(at).tag = tag
	if p := d.packs.bySerial[name.pack]; p != nil {
		p.slots = append(p.slots, at)
	}
}

// forget takes a file out of the index and queues it for deletion.
func (d *disk) forget(s slot) fileName {
	name := d.index.remove(s)
	if name.pack != 0 {
		d.vacate(name)
	} else {
		d.deletions.enqueue(deletion{path: d.path(name), space: name.space()})
	}
	return name
}

// forgetSame forgets the file that has the same ID, if there is one.
func (d *disk) forgetSame(name fileName) {
	for s := range d.index.siblings(name.group) {
		if d.index.at(s).member == name.member {
			d.forget(s)
			return
		}
	}
}

// usable reports whether a write is worth trying.
func (d *disk) usable() bool { return d != nil && !d.closed && !d.paused() }

// paused reports whether a write has lately failed.
func (d *disk) paused() bool { return time.Since(d.failed) <= retryAfter }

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
