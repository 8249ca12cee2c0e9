// Package atomicfile writes small files so that a crash leaves the old content or the new.
package atomicfile

import (
	"errors"
	"os"
)

// Write replaces the file at path with data, readable by its owner alone. With
// durable set it waits for the disk. The caller must be the file's only writer.
func Write(path string, data []byte, durable bool) error {
	// A fixed name, so that a crash leaves no more than the next write reuses.
	temporary := path + ".tmp"
	file, err := os.OpenFile(temporary, os.O_WRONLY|os.O_CREATE|os.O_TRUNC, 0o600)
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
	}
	return err
}
