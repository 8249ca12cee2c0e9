//go:build unix

package main

import (
	"os"
	"syscall"
)

// become replaces this process, so the command gets every signal and its caller sees how it ended.
func become(path string, args []string) error {
	return &os.PathError{Op: "exec", Path: path, Err: syscall.Exec(path, args, os.Environ())}
}
