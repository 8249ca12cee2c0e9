package main

import (
	"fmt"
	"io"
	"os"
	"runtime"

	"github.com/pcache/pcache/internal/dht"
)

type secretCommand struct{}

func (secretCommand) Run(out io.Writer) error {
	if file, ok := out.(*os.File); ok && runtime.GOOS != "windows" {
		if err := makePrivate(file); err != nil {
			note("other users may read the secret's file: %v", err)
		}
	}
	_, err := fmt.Fprintln(out, dht.NewSecret().Hex())
	return err
}

// makePrivate restricts a file that a shell's redirection left open to every
// user. Any other file keeps its mode, as the service may read it through its group.
func makePrivate(file *os.File) error {
	info, err := file.Stat()
	if err != nil || !info.Mode().IsRegular() || info.Mode().Perm()&0o006 == 0 {
		return err
	}
	return file.Chmod(info.Mode().Perm() &^ 0o077)
}
