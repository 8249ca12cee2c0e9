//go:build !linux

package bench

import (
	"net"
	"os/exec"
)

// These let the lab build everywhere. Run refuses before it reaches them.

type poller struct{}

func newPoller() (*poller, error)             { return nil, errNotLinux }
func (*poller) adopt(*net.TCPConn) error      { return errNotLinux }
func (*poller) wait() ([]int, error)          { return nil, errNotLinux }
func (*poller) read(int, []byte) (int, error) { return 0, errNotLinux }
func (*poller) write(int, []byte) error       { return errNotLinux }
func (*poller) close()                        {}
func dropRoot(*exec.Cmd) error                { return errNotLinux }
