package node

import (
	"errors"
	"fmt"
	"io/fs"
	"log/slog"
	"os"
	"path/filepath"
	"syscall"

	"github.com/gofrs/flock"
)

// lockFolder makes the folder this node's alone, until unlock or the end of the
// process. One that is full or read-only is no error: it costs only what would be kept there.
func lockFolder(dir string, log *slog.Logger) (unlock func() error, _ error) {
	lock := flock.New(filepath.Join(dir, "lock"))
	locked, err := false, os.MkdirAll(dir, 0o700)
	if err == nil {
		locked, err = lock.TryLock()
	}
	switch {
	case errors.Is(err, fs.ErrPermission), errors.Is(err, syscall.EROFS), errors.Is(err, syscall.ENOSPC), errors.Is(err, syscall.EDQUOT):
		log.Warn("cannot write to the node's folder, so nothing new will outlive the process", "error", err)
	case err != nil:
		return nil, err
	case !locked:
		return nil, fmt.Errorf("another node is using %s; give each node its own folder", dir)
	}
	return lock.Close, nil
}
