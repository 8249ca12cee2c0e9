//go:build unix && !linux

package cluster

import "syscall"

// childAttributes keeps Ctrl-C from the nodes, so that the lab stops them in order.
func childAttributes() *syscall.SysProcAttr { return &syscall.SysProcAttr{Setpgid: true} }
