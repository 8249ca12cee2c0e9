//go:build unix

package cluster

import (
	"os"
	"syscall"
)

func terminate(p *os.Process) error {
	if err := p.Signal(syscall.SIGTERM); err != nil {
		return err
	}
	// A frozen process must run to act on it.
	return suspend(p, false)
}

func suspend(p *os.Process, frozen bool) error {
	if frozen {
		return p.Signal(syscall.SIGSTOP)
	}
	return p.Signal(syscall.SIGCONT)
}
