//go:build unix

package doctor

import (
	"io/fs"
	"os/user"
	"runtime"
	"strconv"
	"syscall"
)

const (
	errPortInUse = syscall.EADDRINUSE
	// hasModes is whether a file's permission bits say who may read it.
	hasModes = true
)

// ownerOf returns the name of a file's owner, or else its number.
func ownerOf(info fs.FileInfo) string {
	uid := strconv.FormatUint(uint64(info.Sys().(*syscall.Stat_t).Uid), 10)
	if owner, err := user.LookupId(uid); err == nil {
		return owner.Username
	}
	return uid
}

// whoListens returns a command that names the program on a port.
func whoListens(port string) string {
	if runtime.GOOS == "linux" {
		return "`ss -ltnp sport = :" + port + "`"
	}
	return "`lsof -i :" + port + "`"
}
