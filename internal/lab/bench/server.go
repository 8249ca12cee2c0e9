package bench

import (
	"context"
	"crypto/tls"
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
	// intercepts says that HTTPS reaches it through CONNECT. Otherwise it ends TLS on its own port.
	intercepts bool
}

// start runs a proxy with an empty cache, and returns once it stores what it fetches.
func (s *stage) start(ctx context.Context, proxy string) (_ *server, err error) {
	v := &server{intercepts: s.secure != nil && (proxy == pcached || proxy == squid)}
	if v.addr, err = cluster.FreeAddress(); err != nil {
		return nil, err
	}
	if v.origin, err = s.startOrigin(0); err != nil {
		return nil, err
	}
	dir, err := s.tempDir()
	if err != nil {
		return nil, err
	}

	var cmd *exec.Cmd
	if proxy == pcached {
		cmd, err = s.pcachedCommand(v.addr, dir)
	} else {
		cmd, err = s.peerCommand(proxy, v, dir)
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

func (s *stage) tempDir() (string, error) {
	dir, err := os.MkdirTemp("", "pcache-lab-bench-")
	s.onClose(func() error { return os.RemoveAll(dir) })
	return dir, err
}

// startOrigin limits the origin to so many bytes a second, unless that is zero.
func (s *stage) startOrigin(uplink int) (*origin.Server, error) {
	listener, err := net.Listen("tcp", anyPort)
	if err != nil {
		return nil, err
	}
	scheme := "http"
	if uplink > 0 {
		listener = limit(listener, uplink)
	}
	if s.secure != nil {
		scheme, listener = "https", tls.NewListener(listener, s.secure.server)
	}
	o := origin.Serve(listener, scheme)
	s.onClose(o.Close)
	return o, nil
}

func (s *stage) pcachedCommand(addr, dir string) (*exec.Cmd, error) {
	admin, err := cluster.FreeAddress()
	flags := []string{"--listen", addr, "--admin", admin, "--dir", filepath.Join(dir, "node"), "--allow-origins", "127.0.0.0/8"}
	return cluster.Command(s.Pcached, append(flags, s.secure.flags()...)...), err
}

// startPair returns two nodes of one cluster, and a meter of both.
func (s *stage) startPair(ctx context.Context, flags ...string) ([]*cluster.Node, meter, error) {
	c, err := cluster.Start(ctx, cluster.Config{Nodes: 2, Pcached: s.Pcached, Flags: append(flags, s.secure.flags()...)})
	if err != nil {
		return nil, nil, err
	}
	s.onClose(func() error { return errors.Join(c.Err(), c.Stop()) })
	nodes := c.Nodes()
	return nodes, func() (usage, error) { return familyUsage(nodes[0].Pid(), nodes[1].Pid()) }, nil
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
