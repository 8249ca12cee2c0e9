package cluster

import (
	"fmt"
	"os"
	"os/exec"
	"sync"
)

// Program is a server that the lab runs outside any cluster.
type Program struct {
	process *process
	log     string
}

// Command returns one that runs as a node does, though without a secret.
func Command(path string, args ...string) *exec.Cmd {
	cmd := exec.Command(path, args...)
	cmd.Env, cmd.SysProcAttr = environment(os.Environ(), ""), childAttributes()
	return cmd
}

// StartProgram runs a Command with its output appended to the file log.
func StartProgram(cmd *exec.Cmd, log string) (*Program, error) {
	p, err := startCommand(cmd, log)
	if err != nil {
		return nil, err
	}
	return &Program{p, log}, nil
}

// Pid returns the id of its first process.
func (p *Program) Pid() int { return p.process.cmd.Process.Pid }

// Err is nil unless the program exited unasked. It then quotes the end of the log.
func (p *Program) Err() error {
	if !p.process.exited() || p.process.dismissed.Load() {
		return nil
	}
	return fmt.Errorf("%s exited early (%v)%s", p.process.cmd.Path, p.process.cmd.ProcessState, logTail(p.log))
}

// Stop asks the program to exit, and kills it if it takes too long.
func (p *Program) Stop() { p.process.stop(stopGrace) }

var programPorts = sync.OnceValue(newPorts)

// FreeAddress returns a loopback address for a Program, never the same twice.
func FreeAddress() (string, error) { return programPorts().take() }
