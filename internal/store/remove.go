package store

import (
	"errors"
	"io/fs"
	"os"
	"path/filepath"
	"sync"
	"syscall"
	"time"
)

// retryStuckAfter spaces the attempts at files that could not be removed.
const retryStuckAfter = time.Minute

type doomedFile struct {
	path  string
	space int64
	// pack is set if only some of the file's records need go.
	pack *pack
}

// removals is the files that have left the index but not yet the disk. They go
// in the background, since one removal can take seconds. Store.mu guards it.
type removals struct {
	queue   []doomedFile
	running bool
	// doomedSpace is the space of all files ever queued, and triedSpace of those dealt with.
	doomedSpace, triedSpace int64
	progress                sync.Cond

	// stuck is the files that could not be removed, and still count against the cap.
	stuck      []doomedFile
	stuckSpace int64
	failures   uint64
	lastFailed time.Time
}

func (r *removals) doom(file doomedFile) {
	r.queue = append(r.queue, file)
	r.doomedSpace += file.space
}

// doomStray dooms a file whose name does not tell its size.
func (d *disk) doomStray(path string) {
	if info, err := os.Lstat(path); err == nil {
		d.removals.doom(doomedFile{path: path, space: spaceFor(info.Size())})
	}
}

// retry queues the stuck files again, if it is time.
func (r *removals) retry() {
	if len(r.stuck) == 0 || time.Since(r.lastFailed) < retryStuckAfter {
		return
	}
	for _, file := range r.stuck {
		r.doom(file)
	}
	r.stuck, r.stuckSpace = nil, 0
}

// startRemoving sees to it that the queue is worked off. It needs s.mu.
func (s *Store) startRemoving() {
	r := &s.disk.removals
	if r.running || len(r.queue) == 0 {
		return
	}
	r.running = true
	go func() {
		s.mu.Lock()
		defer s.mu.Unlock()
		for len(r.queue) > 0 {
			file := r.queue[0]
			r.queue = r.queue[1:]
			s.remove(file)
		}
		r.queue, r.running = nil, false
		r.progress.Broadcast()
	}()
}

// removeNow runs doom, and returns once the files that it doomed are gone. It
// needs s.mu, and releases it meanwhile.
func (s *Store) removeNow(doom func()) {
	if s.disk == nil {
		doom()
		return
	}
	r := &s.disk.removals
	others := r.queue
	r.queue = nil
	doom()
	own := r.queue
	r.queue = others
	for _, file := range own {
		s.remove(file)
	}
}

// remove needs s.mu, and releases it meanwhile.
func (s *Store) remove(file doomedFile) {
	d, r := s.disk, &s.disk.removals
	s.mu.Unlock()
	var err error
	if file.pack != nil {
		err = s.tidy(file)
	} else {
		err = os.Remove(file.path)
	}
	s.mu.Lock()
	if err == nil {
		d.syncer.changed(filepath.Dir(file.path))
	} else if !errors.Is(err, fs.ErrNotExist) && !errors.Is(err, syscall.ENOTDIR) {
		r.stuck, r.stuckSpace = append(r.stuck, file), r.stuckSpace+file.space
		r.failures, r.lastFailed = r.failures+1, time.Now()
		d.warn(err)
	}
	r.triedSpace += file.space
	r.progress.Broadcast()
}

// awaitRemovals needs s.mu, and releases it meanwhile.
func (s *Store) awaitRemovals() {
	s.startRemoving()
	for r := &s.disk.removals; r.running; {
		r.progress.Wait()
	}
}
