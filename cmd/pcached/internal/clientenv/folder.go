package clientenv

import (
	"bytes"
	"context"
	"crypto/sha256"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"time"

	"github.com/gofrs/flock"

	"github.com/pcache/pcache/internal/atomicfile"
)

// ContainerFolder is where a container must mount Setup.Mount.
const ContainerFolder = "/etc/pcache-roots"

const (
	// A public file is for a container's user to read. On this machine the outer folder keeps others out.
	public  fs.FileMode = 0o644
	private fs.FileMode = 0o600

	lockWait = 30 * time.Second
)

// folder holds files that are named after their content. So a file never
// changes under a running job, whatever another shell sets up.
type folder struct {
	*flock.Flock
	path      string
	container bool
}

// openFolder returns the folder locked.
func openFolder(outer string, container bool) (*folder, error) {
	outer, err := makePrivateFolder(outer, 0o700)
	if err != nil {
		return nil, err
	}
	path, err := makePrivateFolder(filepath.Join(outer, "roots"), 0o755)
	if err != nil {
		return nil, err
	}
	f := &folder{Flock: flock.New(filepath.Join(outer, "lock")), path: path, container: container}
	ctx, cancel := context.WithTimeout(context.Background(), lockWait)
	defer cancel()
	if _, err := f.TryLockContext(ctx, 10*time.Millisecond); err != nil {
		return nil, fmt.Errorf("locking %s: %w", f.Path(), err)
	}
	return f, nil
}

// makePrivateFolder returns the real path of a folder that only this user can change.
func makePrivateFolder(path string, mode fs.FileMode) (string, error) {
	path, err := filepath.Abs(path)
	if err == nil {
		path, err = makeBelowChecked(path, true)
	}
	if err == nil {
		err = os.Chmod(path, mode) // whatever the umask is
	}
	if err != nil {
		return "", fmt.Errorf("the roots need a cache folder that only you can write to, which XDG_CACHE_HOME names on Linux: %w", err)
	}
	return path, nil
}

// makeBelowChecked checks each folder before it makes one inside. Otherwise root,
// with another user's HOME, would leave a folder there that the user cannot use.
func makeBelowChecked(path string, holdsFiles bool) (string, error) {
	if _, err := os.Lstat(path); errors.Is(err, fs.ErrNotExist) && path != filepath.Dir(path) {
		if _, err := makeBelowChecked(filepath.Dir(path), false); err != nil {
			return "", err
		}
		if err := os.Mkdir(path, 0o700); err != nil && !errors.Is(err, fs.ErrExist) {
			return "", err
		}
	}
	path, err := filepath.EvalSymlinks(path)
	if err != nil {
		return "", err
	}
	return path, checkPrivate(path, holdsFiles)
}

// save returns the path by which tools find the file.
func (f *folder) save(content []byte, extension string, mode fs.FileMode) (string, error) {
	sum := sha256.Sum256(content)
	name := fmt.Sprintf("%x%s", sum[:12], extension)
	path := filepath.Join(f.path, name)
	if mode == private { // containers mount f.path, and their root could read it there
		path = filepath.Join(filepath.Dir(f.path), name)
	}
	if old, err := readFile(path); err != nil || !bytes.Equal(old, content) {
		if err := atomicfile.Write(path, content, false); err != nil {
			return "", err
		}
	}
	if err := os.Chmod(path, mode); err != nil {
		return "", err
	}
	if f.container {
		return ContainerFolder + "/" + name, nil
	}
	return path, nil
}
