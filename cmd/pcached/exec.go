package main

import (
	"errors"
	"io/fs"
	"os"
	"os/exec"

	"github.com/alecthomas/kong"
)

// Exit codes, as in a shell.
const (
	exitCannotRun = 126
	exitNotFound  = 127
)

type execCommand struct {
	nodeChoice
	Command []string `arg:"" passthrough:"partial" help:"The command and its arguments, after --."`
}

// exitError ends the program with a code other than 1.
type exitError struct {
	error
	code int
}

// Run returns only if the command could not start.
func (c execCommand) Run(s *settings, line *kong.Context) error {
	// The parser changes bytes that are not UTF-8, which a file's name may have.
	command := line.Args[len(line.Args)-len(c.Command):]
	if command[0] == "--" {
		command = command[1:]
	}
	if len(command) == 0 {
		return errors.New("exec needs a command after --")
	}
	setup, _, err := c.prepare(s, false)
	if err != nil {
		return err
	}
	for _, v := range setup.Variables {
		if err := os.Setenv(v.Name, v.Value); err != nil {
			return err
		}
	}
	path, err := exec.LookPath(command[0])
	if err == nil {
		err = become(path, command)
	}
	if errors.Is(err, exec.ErrNotFound) || errors.Is(err, fs.ErrNotExist) {
		return exitError{err, exitNotFound}
	}
	return exitError{err, exitCannotRun}
}
