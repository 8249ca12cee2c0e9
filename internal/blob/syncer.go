package blob

import (
	"errors"
	"io/fs"
	"log/slog"
	"os"
	"path/filepath"
	"runtime"
	"slices"
	"sync"
	"time"
)

const (
	// A blob should be durable within five seconds. syncEvery leaves the device three of them.
	syncEvery = 2 * time.Second
	// maxUnsynced bounds the list of files. A writer beyond it flushes its own.
	maxUnsynced = 1 << 16
)

// syncer flushes finished files to the disk in batches. No reader depends on
// it: a file that a power cut tears fails its checksums.
type syncer struct {
	log        *slog.Logger
	stop, done chan struct{}
	// dirty has a token once there is something to flush, so that an idle node sleeps.
	dirty chan struct{}

	mu      sync.Mutex
	files   []string
	folders map[string]struct{}
}

func startSyncer(log *slog.Logger) *syncer {
	y := &syncer{log: log, stop: make(chan struct{}), done: make(chan struct{}), dirty: make(chan struct{}, 1), folders: map[string]struct{}{}}
	go func() {
		defer close(y.done)
		defer y.flush()
		for due := (<-chan time.Time)(nil); ; {
			select {
			case <-y.dirty:
				if due == nil {
					due = time.After(syncEvery)
				}
			case <-due:
				due = nil
				y.flush()
			case <-y.stop:
				return
			}
		}
	}()
	return y
}

func (y *syncer) close() {
	close(y.stop)
	<-y.done
}

func (y *syncer) added(path string) {
	defer y.changed(filepath.Dir(path))
	y.mu.Lock()
	full := len(y.files) == maxUnsynced
	if !full {
		y.files = append(y.files, path)
	}
	y.mu.Unlock()
	if full {
		y.sync(path, os.O_WRONLY)
	}
}

// changed notes folders that have gained or lost an entry.
func (y *syncer) changed(folders ...string) {
	y.mu.Lock()
	defer y.mu.Unlock()
	if len(y.folders) == 0 {
		select {
		case y.dirty <- struct{}{}:
		default:
		}
	}
	for _, folder := range folders {
		y.folders[folder] = struct{}{}
	}
}

func (y *syncer) flush() {
	y.mu.Lock()
	files, folders := y.files, y.folders
	y.files, y.folders = nil, map[string]struct{}{}
	y.mu.Unlock()
	// Side by side, so that they share the filesystem's commits.
	const atOnce = 8
	var flushers sync.WaitGroup
	for part := range slices.Chunk(files, len(files)/atOnce+1) {
		flushers.Go(func() {
			for _, path := range part {
				y.sync(path, os.O_WRONLY)
			}
		})
	}
	flushers.Wait()
	if runtime.GOOS != "windows" { // which cannot flush a folder
		for path := range folders {
			y.sync(path, os.O_RDONLY)
		}
	}
}

func (y *syncer) sync(path string, flags int) {
	file, err := openFile(path, flags)
	if err == nil {
		err = errors.Join(file.Sync(), file.Close())
	}
	if err != nil && !errors.Is(err, fs.ErrNotExist) {
		y.log.Debug("cannot flush a file", "error", err)
	}
}
