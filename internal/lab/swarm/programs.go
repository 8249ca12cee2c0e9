package swarm

import (
	"context"
	"errors"
	"fmt"
	"os/exec"
	"path/filepath"
	"strings"
	"sync"
	"time"

	"github.com/pcache/pcache/internal/lab/cluster"
	"github.com/pcache/pcache/internal/lab/replay"
)

const (
	readyTimeout = 2 * time.Minute
	readyPoll    = 25 * time.Millisecond
)

// programs is the processes of a run, at most one on each machine.
type programs struct {
	logs    string // a folder
	running []program
}

type program struct {
	*cluster.Program
	machine, launcher string
}

// start runs cmd, and waits until readyURL answers on m.
func (p *programs) start(ctx context.Context, m machine, cmd *exec.Cmd, readyURL string) error {
	started, err := cluster.StartProgram(cmd, filepath.Join(p.logs, m.name+".log"))
	if err != nil {
		return fmt.Errorf("%s: %w", m.name, err)
	}
	p.running = append(p.running, program{started, m.name, cmd.Path})
	for deadline := time.Now().Add(readyTimeout); ; {
		_, notReady := m.ask(ctx, readyURL)
		switch {
		case notReady == nil:
			return nil
		case p.err() != nil:
			return fmt.Errorf("%s did not start", m.name) // Run adds the log
		case time.Now().After(deadline):
			return fmt.Errorf("%s is not ready after %v: %w", m.name, readyTimeout, notReady)
		}
		if err := replay.Sleep(ctx, readyPoll); err != nil {
			return err
		}
	}
}

// err reports the first program that exited unasked, with the end of its log.
func (p *programs) err() error {
	for _, r := range p.running {
		if err := r.Err(); err != nil {
			// The error names ip, which only launched the program.
			return errors.New(strings.Replace(err.Error(), r.launcher, r.machine, 1))
		}
	}
	return nil
}

func (p *programs) stop() {
	var stopping sync.WaitGroup
	for _, r := range p.running {
		stopping.Go(r.Stop)
	}
	stopping.Wait()
}
