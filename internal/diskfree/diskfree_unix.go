//go:build unix

package diskfree

import "syscall"

// Bytes returns what an ordinary user may still write beside path.
func Bytes(path string) (int64, error) {
	var stat syscall.Statfs_t
	err := syscall.Statfs(path, &stat)
	return int64(min(float64(stat.Bavail)*float64(stat.Bsize), 1<<62)), err
}
