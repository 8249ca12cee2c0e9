//go:build unix

package clientenv

import (
	"fmt"
	"io/fs"
	"os"
	"os/user"
	"path/filepath"
	"strconv"
	"syscall"
)

// systemBundles are where the Linux distributions, the BSDs and macOS keep their roots.
var systemBundles = []string{
	"/etc/ssl/certs/ca-certificates.crt",
	"/etc/pki/ca-trust/extracted/pem/tls-ca-bundle.pem",
	"/etc/pki/tls/certs/ca-bundle.crt",
	"/etc/ssl/ca-bundle.pem",
	"/etc/ssl/cert.pem",
	"/usr/local/etc/ssl/cert.pem",
}

// systemRoots returns Mozilla's roots on a system that has none, as the node itself does.
func systemRoots() rootSet {
	roots := rootSet{}
	for _, path := range systemBundles {
		if _ = roots.addFile(path); len(roots) > 0 { // each system has only some of the files
			return roots
		}
	}
	roots.addMozilla()
	return roots
}

// checkPrivate fails if another user could change what is in a folder, or put
// another folder in its place. The path must have no symbolic links. Others may
// add to a folder that holds none of our files.
func checkPrivate(folder string, holdsFiles bool) error {
	for path := folder; ; path = filepath.Dir(path) {
		info, err := os.Stat(path)
		if err != nil {
			return err
		}
		owner, _ := info.Sys().(*syscall.Stat_t)
		shared := info.Mode()&0o002 != 0 || info.Mode()&0o020 != 0 && !isOwnGroup(owner.Gid)
		// In a sticky folder, such as /tmp, others cannot rename what is ours.
		protected := (path != folder || !holdsFiles) && info.Mode()&fs.ModeSticky != 0
		switch {
		case owner.Uid != 0 && int(owner.Uid) != os.Geteuid():
			return fmt.Errorf("%s belongs to another user", path)
		case shared && !protected:
			return fmt.Errorf("other users may write to %s", path)
		case path == filepath.Dir(path):
			return nil
		}
	}
}

// isOwnGroup recognises the group that many systems make for each user alone.
func isOwnGroup(gid uint32) bool {
	me, userErr := user.Current()
	group, groupErr := user.LookupGroupId(strconv.FormatUint(uint64(gid), 10))
	return userErr == nil && groupErr == nil && group.Gid == me.Gid && group.Name == me.Username
}
