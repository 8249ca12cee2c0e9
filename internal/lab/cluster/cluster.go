// Package cluster runs real pcached processes and an origin on loopback, and
// lets an experiment measure, kill, freeze and restart them.
package cluster

import (
	"cmp"
	"context"
	"crypto/rand"
	"encoding/hex"
	"errors"
	"fmt"
	mathrand "math/rand/v2"
	"net/http"
	"os"
	"slices"
	"sync"
	"time"

	"github.com/pcache/pcache/internal/lab/origin"
)

const (
	// MaxNodes bounds a cluster; memory usually runs out first.
	MaxNodes = 2000
	// stopGrace is how long nodes get to drain before they are killed.
	stopGrace = 10 * time.Second
)

// Config describes a cluster. Only Nodes is required.
type Config struct {
	Nodes int
	// Pcached is the daemon's path. By default it is looked for beside this
	// executable, then on PATH.
	Pcached string
	// Flags follow the cluster's own on every node's command line.
	Flags []string
	// PerProcess, if above 1, is how many nodes share a process and a log. They are killed and frozen together.
	PerProcess int
	// Keep names a folder in which to leave the nodes' logs and folders.
	Keep string
	// Seed decides which members each node joins through.
	Seed uint64
	// SettleTimeout bounds Settle. The default is 20 s, and 0.2 s for each node.
	SettleTimeout time.Duration

	// Progress, if set, is told how many nodes are ready, one call at a time.
	Progress func(ready, total int)
	// Warn, if set, is told when Start goes on with an unsettled cluster.
	Warn func(error)
}

// Cluster is a running cluster. Its methods may be called concurrently, except Stop.
type Cluster struct {
	Origin *origin.Server
	// Secret admits further nodes, as PCACHE_SECRET.
	Secret string
	// Dir holds every node's folder and log.
	Dir string

	cfg   Config
	ports *ports
	admin *http.Client

	mu     sync.Mutex
	nodes  []*Node // all that were ever launched, by Index
	groups []*group
	random *mathrand.Rand
}

// Start returns once every node is ready, and the cluster has settled or had
// its time to. The context governs only the start: the caller must call Stop.
func Start(ctx context.Context, cfg Config) (*Cluster, error) {
	c, err := prepare(cfg)
	if err != nil {
		return nil, err
	}
	if err = c.grow(ctx); err == nil {
		err = c.Settle(ctx)
	}
	switch {
	case errors.Is(err, ErrUnsettled):
		if cfg.Warn != nil {
			cfg.Warn(err)
		}
	case err != nil:
		return nil, errors.Join(err, c.Stop())
	}
	return c, nil
}

// prepare sets up everything but the nodes.
func prepare(cfg Config) (*Cluster, error) {
	if cfg.Nodes < 1 || cfg.Nodes > MaxNodes {
		return nil, fmt.Errorf("nodes must be from 1 to %d", MaxNodes)
	}
	if cfg.PerProcess < 0 || cfg.PerProcess > MaxPerProcess {
		return nil, fmt.Errorf("the nodes of a process must be from 1 to %d", MaxPerProcess)
	}
	err := checkFlags(cfg.Flags)
	if err != nil {
		return nil, err
	}
	if cfg.Pcached, err = FindPcached(cfg.Pcached); err != nil {
		return nil, err
	}
	cfg.SettleTimeout = cmp.Or(cfg.SettleTimeout, 20*time.Second+time.Duration(cfg.Nodes)*200*time.Millisecond)

	var secret [32]byte
	_, _ = rand.Read(secret[:]) // documented never to fail
	c := &Cluster{
		Secret: hex.EncodeToString(secret[:]),
		cfg:    cfg,
		ports:  newPorts(),
		admin:  &http.Client{Timeout: adminTimeout, Transport: &http.Transport{DisableCompression: true, IdleConnTimeout: 5 * time.Second}},
		random: mathrand.New(mathrand.NewPCG(cfg.Seed, 0)),
	}
	if c.Origin, err = origin.Start(loopback + ":0"); err != nil {
		return nil, err
	}
	if c.Dir, err = makeDir(cfg.Keep); err != nil {
		return nil, errors.Join(fmt.Errorf("make a folder for the nodes: %w", err), c.Origin.Close())
	}
	return c, nil
}

// makeDir always makes a new folder, so that no run starts with another's objects.
func makeDir(keep string) (string, error) {
	if keep != "" {
		if err := os.MkdirAll(keep, 0o750); err != nil {
			return "", err
		}
	}
	return os.MkdirTemp(keep, time.Now().Format("pcache-lab-20060102-150405-"))
}

// Nodes returns every node by Index, dead or alive.
func (c *Cluster) Nodes() []*Node {
	c.mu.Lock()
	defer c.mu.Unlock()
	return slices.DeleteFunc(slices.Clone(c.nodes), func(n *Node) bool { return !n.joined.Load() })
}

// Live returns the nodes that are running and not frozen.
func (c *Cluster) Live() []*Node {
	return slices.DeleteFunc(c.Nodes(), func(n *Node) bool { return !n.live() })
}

// Err reports the first node that exited unasked, with the end of its log.
func (c *Cluster) Err() error {
	for _, n := range c.Nodes() {
		if err := n.Err(); err != nil {
			return err
		}
	}
	return nil
}

// Stop asks every node to drain, kills those that take too long, and removes
// their folders unless Config.Keep is set. Calling it again does no harm.
func (c *Cluster) Stop() error {
	c.admin.CloseIdleConnections()
	c.mu.Lock()
	nodes := slices.Clone(c.nodes)
	c.mu.Unlock()

	var stopping sync.WaitGroup
	for _, n := range nodes {
		if n.group != nil {
			stopping.Go(n.group.stop)
		} else if p := n.process.Load(); p != nil {
			stopping.Go(func() { p.stop(stopGrace) })
		}
	}
	stopping.Wait()

	err := c.Origin.Close()
	if c.cfg.Keep == "" {
		err = errors.Join(err, os.RemoveAll(c.Dir))
	}
	return err
}
