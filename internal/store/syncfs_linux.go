package store

import (
	"os"

	"golang.org/x/sys/unix"
)

// syncFilesystem flushes the filesystem that dir is on.
func syncFilesystem(dir string) error {
	folder, err := os.Open(dir)
	if err != nil {
		return err
	}
	defer folder.Close()
	return unix.Syncfs(int(folder.Fd()))
}
