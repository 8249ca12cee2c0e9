package cluster

import (
	"os"
	"os/exec"
	"runtime"
	"sync/atomic"
	"time"
)

// process is one run of a node.
type process struct {
	cmd       *exec.Cmd
	done      chan struct{} // closed once it has exited
	dismissed atomic.Bool   // its exit was asked for
	frozen    atomic.Bool
}

// startProcess runs a program with its output appended to the file logPath.
func startProcess(path string, args, env []string, logPath string) (*process, error) {
	cmd := exec.Command(path, args...)
	cmd.Env, cmd.SysProcAttr = env, childAttributes()
	return startCommand(cmd, logPath)
}

func startCommand(cmd *exec.Cmd, logPath string) (*process, error) {
	log, err := os.OpenFile(logPath, os.O_WRONLY|os.O_CREATE|os.O_APPEND, 0o600)
	if err != nil {
		return nil, err
	}
	defer func() { _ = log.Close() }() // the child has its own descriptor

	p := &process{cmd: cmd, done: make(chan struct{})}
	if cmd.Stderr = log; cmd.Stdout == nil {
		cmd.Stdout = log
	}
	started := make(chan error)
	go func() {
		defer close(p.done)
		// Linux sends the parent-death signal when the starting thread ends,
		// so that thread is held for as long as the child lives.
		runtime.LockOSThread()
		defer runtime.UnlockOSThread()
		err := p.cmd.Start()
		started <- err
		if err == nil {
			_ = p.cmd.Wait() // ProcessState keeps the outcome
		}
	}()
	if err := <-started; err != nil {
		return nil, err
	}
	return p, nil
}

func (p *process) exited() bool {
	select {
	case <-p.done:
		return true
	default:
		return false
	}
}

func (p *process) kill() {
	if p.exited() {
		return // an earlier crash stays on record
	}
	p.dismissed.Store(true)
	_ = p.cmd.Process.Kill() // fails only if it has just exited
	<-p.done
}

// stop asks the process to exit, and kills it if it has not within grace.
func (p *process) stop(grace time.Duration) {
	if p.exited() {
		return
	}
	p.dismissed.Store(true)
	if terminate(p.cmd.Process) == nil {
		select {
		case <-p.done:
		case <-time.After(grace):
		}
	}
	p.kill()
}

func (p *process) setFrozen(frozen bool) error {
	if err := suspend(p.cmd.Process, frozen); err != nil {
		return err
	}
	p.frozen.Store(frozen)
	return nil
}
