package cluster

import "syscall"

// childAttributes keeps Ctrl-C from the nodes, so that the lab stops them in
// order, and has the kernel kill them if the lab dies first.
func childAttributes() *syscall.SysProcAttr {
	return &syscall.SysProcAttr{Setpgid: true, Pdeathsig: syscall.SIGKILL}
}
