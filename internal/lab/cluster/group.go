package cluster

import (
	"encoding/json"
	"errors"
	"fmt"
	"os/exec"
	"sync"
)

// MaxPerProcess keeps a process's connections under the usual limits on open files.
const MaxPerProcess = 50

// group is a process that runs several nodes: `pcached group`.
type group struct {
	mu       sync.Mutex
	process  *process
	requests *json.Encoder
	answers  *json.Decoder
}

// start runs a node in the group, and first the group's process if need be.
func (g *group) start(pcached string, args, env []string, logPath string) (*process, error) {
	g.mu.Lock()
	defer g.mu.Unlock()
	if g.process == nil || g.process.exited() {
		if err := g.startProcess(pcached, env, logPath); err != nil {
			return nil, err
		}
	}
	var failure string
	if err := errors.Join(g.requests.Encode(args), g.answers.Decode(&failure)); err != nil {
		failure = fmt.Sprintf("`pcached group` did not answer: %v%s", err, logTail(logPath))
	}
	if failure != "" {
		return nil, errors.New(failure)
	}
	return g.process, nil
}

func (g *group) startProcess(pcached string, env []string, logPath string) error {
	cmd := exec.Command(pcached, "group")
	cmd.Env, cmd.SysProcAttr = env, childAttributes()
	in, errIn := cmd.StdinPipe()
	out, errOut := cmd.StdoutPipe()
	if err := errors.Join(errIn, errOut); err != nil {
		return err
	}
	p, err := startCommand(cmd, logPath)
	g.process, g.requests, g.answers = p, json.NewEncoder(in), json.NewDecoder(out)
	return err
}

// stop ends the process, which is still there if its first node failed to start.
func (g *group) stop() {
	g.mu.Lock()
	defer g.mu.Unlock()
	if g.process != nil {
		g.process.kill()
	}
}
