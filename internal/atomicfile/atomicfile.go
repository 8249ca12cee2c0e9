// Package atomicfile writes small files so that a crash leaves the old content or the new.
package atomicfile

import (
	"errors"
	"os"
	"path/filepath"
)

// Write replaces the file at path with data, readable by its owner alone. With
// durable set it waits for the disk. The caller must be the file's only writer.
func Write(path string, data []byte, durable bool) error {
	// A fixed name, so that a crash leaves no more than the next write replaces.
	temporary := path + ".tmp"
	_ = os.Remove(temporary) // a leftover would keep its own permissions
	file, err := os.OpenFile(temporary, os.O_WRONLY|os.O_CREATE|os.O_EXCL, 0o600)
	if err != nil {
		return err
	}
	if _, err = file.Write(data); err == nil && durable {
		err = file.Sync()
	}
	if err = errors.Join(err, file.Close()); err == nil {
		err = os.Rename(temporary, path)
	}
	if err != nil {
		_ = os.Remove(temporary)
	} else if durable {
		syncFolder(filepath.Dir(path))
	}
	return err
}

// syncFolder makes a rename last, on the systems that can sync a folder.
func syncFolder(path string) {
	if folder, err := os.Open(path); err == nil {
		_ = folder.Sync()
		_ = folder.Close()
	}
}
