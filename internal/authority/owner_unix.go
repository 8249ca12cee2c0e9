//go:build unix

package authority

import (
	"os"
	"path/filepath"
	"syscall"
)

// giveToFolderOwner makes the folder's owner the owner of the file. Otherwise
// `pcached ca`, run as root, would make a file that the node's user cannot read.
func giveToFolderOwner(path string) error {
	folder, err := os.Stat(filepath.Dir(path))
	if err != nil || os.Geteuid() != 0 {
		return err
	}
	owner, _ := folder.Sys().(*syscall.Stat_t)
	return os.Lchown(path, int(owner.Uid), int(owner.Gid))
}
