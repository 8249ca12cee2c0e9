package cluster

import (
	"errors"
	"fmt"
	"os"
	"syscall"
)

// childAttributes keeps Ctrl-C from the nodes, so that the lab stops them in order.
func childAttributes() *syscall.SysProcAttr {
	return &syscall.SysProcAttr{CreationFlags: syscall.CREATE_NEW_PROCESS_GROUP}
}

// terminate kills, since Windows has no SIGTERM.
func terminate(p *os.Process) error { return p.Kill() }

func suspend(*os.Process, bool) error {
	return fmt.Errorf("freeze a node on Windows: %w", errors.ErrUnsupported)
}
