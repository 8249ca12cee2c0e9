// Package fleet runs the cluster of docker-compose.yml, and measures it
// through its load generator and its Prometheus.
package fleet

import (
	"bytes"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"os"
	"os/exec"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/pcache/pcache/internal/lab/replay"
)

const (
	// commandTimeout bounds one call of Docker or compose, which may start hundreds of containers.
	commandTimeout = 30 * time.Minute
	pollEvery      = time.Second
)

// Project is one compose project.
type Project struct {
	// Dir holds docker-compose.yml.
	Dir, Name string
	// Env holds variables for the compose file, as NAME=value.
	Env []string
	// Progress hears how far a long step is, and Note what has been done.
	Progress func(what string, done, total int)
	Note     func(format string, args ...any)
}

// run returns a command's output, or an error with the end of what it said.
func (p *Project) run(ctx context.Context, stdin io.Reader, command ...string) ([]byte, error) {
	ctx, cancel := context.WithTimeout(ctx, commandTimeout)
	defer cancel()
	cmd := exec.CommandContext(ctx, command[0], command[1:]...)
	var said bytes.Buffer
	cmd.Dir, cmd.Stdin, cmd.Stderr = p.Dir, stdin, &said
	// docker-compose's own timeout is too short for a daemon that is starting hundreds.
	cmd.Env = slices.Concat([]string{"COMPOSE_HTTP_TIMEOUT=900", "COMPOSE_PARALLEL_LIMIT=16"}, os.Environ(), p.Env)
	out, err := cmd.Output()
	if ctx.Err() != nil {
		return out, ctx.Err()
	} else if err != nil {
		const tail = 2000
		return out, fmt.Errorf("%s: %w\n%s", strings.Join(command[:min(len(command), 6)], " "), err, bytes.TrimSpace(said.Bytes()[max(said.Len()-tail, 0):]))
	}
	return out, nil
}

// compose runs `docker compose`, or where that is missing, docker-compose.
func (p *Project) compose(ctx context.Context, stdin io.Reader, args ...string) ([]byte, error) {
	command := []string{"docker", "compose"}
	if _, err := p.run(ctx, nil, "docker", "compose", "version"); err != nil {
		command = []string{"docker-compose"}
		if _, err := exec.LookPath(command[0]); err != nil {
			return nil, errors.New("neither `docker compose` nor docker-compose is installed")
		}
	}
	return p.run(ctx, stdin, slices.Concat(command, []string{"-p", p.Name}, args)...)
}

// Container is one of a service's.
type Container struct {
	ID string
	// Number is its place in the service, from 1.
	Number  int
	IP      string
	Pid     int
	Started time.Time
	// Published holds the address on this machine for each published port, such as "9090/tcp".
	Published map[string]string
}

func (p *Project) runningIDs(ctx context.Context, service string) ([]string, error) {
	out, err := p.run(ctx, nil, "docker", "ps", "--quiet", "--filter", "label=com.docker.compose.project="+p.Name,
		"--filter", "label=com.docker.compose.service="+service, "--filter", "label=com.docker.compose.oneoff=False")
	return strings.Fields(string(out)), err
}

// Containers returns a service's running and paused containers, by number.
func (p *Project) Containers(ctx context.Context, service string) ([]Container, error) {
	ids, err := p.runningIDs(ctx, service)
	if err != nil || len(ids) == 0 {
		return nil, err
	}
	out, err := p.run(ctx, nil, append([]string{"docker", "inspect"}, ids...)...)
	if err != nil {
		return nil, err
	}
	var inspected []struct {
		ID    string
		State struct {
			Pid       int
			StartedAt time.Time
		}
		Config          struct{ Labels map[string]string }
		NetworkSettings struct {
			Networks map[string]struct{ IPAddress string }
			Ports    map[string][]struct{ HostIP, HostPort string }
		}
	}
	if err := json.Unmarshal(out, &inspected); err != nil {
		return nil, fmt.Errorf("read docker inspect: %w", err)
	}
	var containers []Container
	for _, i := range inspected {
		c := Container{ID: i.ID, Pid: i.State.Pid, Started: i.State.StartedAt, Published: map[string]string{}}
		c.Number, _ = strconv.Atoi(i.Config.Labels["com.docker.compose.container-number"]) // it only orders them
		for _, network := range i.NetworkSettings.Networks {
			c.IP = network.IPAddress
		}
		for port, bindings := range i.NetworkSettings.Ports {
			for _, b := range bindings {
				c.Published[port] = b.HostIP + ":" + b.HostPort
			}
		}
		containers = append(containers, c)
	}
	slices.SortFunc(containers, func(a, b Container) int { return a.Number - b.Number })
	return containers, nil
}

// only returns the container of a service that has one.
func (p *Project) only(ctx context.Context, service string) (Container, error) {
	containers, err := p.Containers(ctx, service)
	if err != nil {
		return Container{}, err
	} else if len(containers) == 0 {
		return Container{}, fmt.Errorf("the %s of project %s is not running; `make cluster` starts it", service, p.Name)
	}
	return containers[0], nil
}

// each runs a Docker command, such as kill, on containers.
func (p *Project) each(ctx context.Context, verb string, containers []Container) error {
	if len(containers) == 0 {
		return nil
	}
	command := []string{"docker", verb}
	for _, c := range containers {
		command = append(command, c.ID)
	}
	_, err := p.run(ctx, nil, command...)
	return err
}

// await polls until count reaches total. An error of count is passing, unless it is the last word.
func (p *Project) await(ctx context.Context, what string, total int, timeout time.Duration, count func() (int, error)) error {
	for deadline := time.Now().Add(timeout); ; {
		done, err := count()
		if p.Progress(what, done, total); done == total && err == nil {
			return nil
		}
		if time.Now().After(deadline) {
			return errors.Join(fmt.Errorf("%s: %d of %d after %v", what, done, total, timeout), err)
		}
		if err := replay.Sleep(ctx, pollEvery); err != nil {
			return err
		}
	}
}
