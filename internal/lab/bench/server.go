package bench

import (
	"context"
	"errors"
	"fmt"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"time"

	"github.com/pcache/pcache/internal/lab/cluster"
	"github.com/pcache/pcache/internal/lab/origin"
)

const (
	pcached       = "pcached"
	squid         = "squid"
	trafficServer = "trafficserver"
	nginx         = "nginx"

	anyPort   = "127.0.0.1:0"
	readyPoll = 25 * time.Millisecond
)

// ProxyNames lists pcached, and then its peers.
func ProxyNames() []string { return []string{pcached, squid, trafficServer, nginx} }

// server is a running proxy. It has an origin to itself, so that every fetch is known to be its own.
type server struct {
	addr   string
	origin *origin.Server
	meter  meter
}

// start runs a proxy with an empty cache, and returns once it stores what it fetches.
func (s *stage) start(ctx context.Context, proxy string) (_ *server, err error) {
	v := &server{}
	if v.addr, err = cluster.FreeAddress(); err != nil {
		return nil, err
	}
	if v.origin, err = origin.Start(anyPort); err != nil {
		return nil, err
	}
	s.onClose(v.origin.Close)
	dir, err := os.MkdirTemp("", "pcache-lab-bench-")
	if err != nil {
		return nil, err
	}
	s.onClose(func() error { return os.RemoveAll(dir) })

	var cmd *exec.Cmd
	if proxy == pcached {
		cmd, err = pcachedCommand(s.Pcached, v.addr, dir)
	} else {
		cmd, err = peerCommand(proxy, v, dir)
	}
	if err != nil {
		return nil, err
	}
	program, err := cluster.StartProgram(cmd, filepath.Join(dir, "output.log"))
	if err != nil {
		return nil, err
	}
	s.onClose(func() error {
		defer program.Stop()
		return program.Err()
	})
	v.meter = func() (usage, error) { return familyUsage(program.Pid()) }
	if err := awaitPort(ctx, program, v.addr); err != nil {
		return nil, err
	}
	return v, v.store(ctx, newTarget(v.origin.URL, "ready", kib))
}

func pcachedCommand(path, addr, dir string) (*exec.Cmd, error) {
	admin, err := cluster.FreeAddress()
	return cluster.Command(path, "--listen", addr, "--admin", admin, "--dir", filepath.Join(dir, "node"), "--allow-origins", "127.0.0.0/8"), err
}

func awaitPort(ctx context.Context, program *cluster.Program, addr string) error {
	for deadline := time.Now().Add(patience); program.Err() == nil; {
		conn, err := net.DialTimeout("tcp", addr, patience)
		if err == nil {
			return conn.Close()
		}
		if time.Now().After(deadline) {
			return fmt.Errorf("not listening after %v: %w", patience, err)
		}
		if err := sleep(ctx, readyPoll); err != nil {
			return err
		}
	}
	return errors.New("it did not start") // the stage adds its last words
}
