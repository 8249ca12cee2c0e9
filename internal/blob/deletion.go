package blob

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

type deletion struct {
	path  string
	space int64
	// pack is set if only some of the file's records need go.
	pack *pack
}

// deletions is the files that have left the index but not yet the disk. They go
// in the background, since one removal can take seconds. Store.mu guards it.
type deletions struct {
	queue   []deletion
	running bool
	// queuedSpace is the space of all files ever queued, and triedSpace of those dealt with.
	queuedSpace, triedSpace int64
	progress                sync.Cond

	// stuck is the files that could not be removed, and still count against the cap.
	stuck      []deletion
	stuckSpace int64
	failures   uint64
	lastFailed time.Time
}

func (r *deletions) enqueue(file deletion) {
	r.queue = append(r.queue, file)
	r.queuedSpace += file.space
}

// deleteStray queues a file whose name does not tell its size.
func (d *disk) deleteStray(path string) {
	if info, err := os.Lstat(path); err == nil {
		d.deletions.enqueue(deletion{path: path, space: spaceFor(info.Size())})
	}
}

// retry queues the stuck files again, if it is time.
func (r *deletions) retry() {
	if len(r.stuck) == 0 || time.Since(r.lastFailed) < retryStuckAfter {
		return
	}
	for _, file := range r.stuck {
		r.enqueue(file)
	}
	r.stuck, r.stuckSpace = nil, 0
}

// startDeleting sees to it that the queue is worked off. It needs s.mu.
func (s *Store) startDeleting() {
	r := &s.disk.deletions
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

// takeDeletions runs drop, and returns the deletions that it would have queued. It needs s.mu.
func (s *Store) takeDeletions(drop func()) (own []deletion) {
	if s.disk == nil {
		drop()
		return nil
	}
	r := &s.disk.deletions
	others := r.queue
	r.queue = nil
	drop()
	own, r.queue = r.queue, others
	return own
}

// remove needs s.mu, and releases it meanwhile.
func (s *Store) remove(file deletion) {
	d, r := s.disk, &s.disk.deletions
	s.mu.Unlock()
	var err error
	if file.pack != nil {
		err = s.shrinkFile(file)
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

// awaitDeletions needs s.mu, and releases it meanwhile.
func (s *Store) awaitDeletions() {
	s.startDeleting()
	for r := &s.disk.deletions; r.running; {
		r.progress.Wait()
	}
}
