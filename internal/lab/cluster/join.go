package cluster

import (
	"context"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"sync"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/pcache/pcache/internal/lab/replay"
)

const (
	// A join costs dozens of handshakes, and a crowd of them starves the
	// members that must answer. So few join at once, and spaced out.
	maxJoining = 4
	stagger    = 50 * time.Millisecond
	// contactCount is how many members a node is told to join through.
	contactCount = 3
	// portAttempts is how often a node may lose a race for its ports.
	portAttempts = 5
	readyTimeout = 2 * time.Minute
	readyPoll    = 25 * time.Millisecond
)

// grow starts the configured number of nodes.
func (c *Cluster) grow(ctx context.Context) error {
	var mu sync.Mutex
	ready := 0
	add := func(ctx context.Context) error {
		if _, err := c.Add(ctx); err != nil || c.cfg.Progress == nil {
			return err
		}
		mu.Lock()
		defer mu.Unlock()
		ready++
		c.cfg.Progress(ready, c.cfg.Nodes)
		return nil
	}
	// The first starts alone: the others need it, and a bad flag then fails once.
	if err := add(ctx); err != nil {
		return err
	}
	group, joining := errgroup.WithContext(ctx)
	group.SetLimit(maxJoining)
	for i := 1; i < c.cfg.Nodes && replay.Sleep(joining, stagger) == nil; i++ {
		group.Go(func() error { return add(joining) })
	}
	if err := group.Wait(); err != nil {
		return err
	}
	return ctx.Err()
}

// Add starts one more node, with flags after those of the Config, and returns
// it once it is ready.
func (c *Cluster) Add(ctx context.Context, flags ...string) (*Node, error) {
	if err := checkFlags(flags); err != nil {
		return nil, err
	}
	c.mu.Lock()
	n := &Node{Index: len(c.nodes), flags: slices.Concat(c.cfg.Flags, flags), admin: c.admin}
	n.Dir = filepath.Join(c.Dir, fmt.Sprintf("node-%03d", n.Index))
	n.Log = n.Dir + ".log"
	if c.cfg.PerProcess > 1 {
		if n.Index%c.cfg.PerProcess == 0 {
			c.groups = append(c.groups, &group{})
		}
		n.group, n.Log = c.groups[len(c.groups)-1], filepath.Join(c.Dir, fmt.Sprintf("group-%03d.log", len(c.groups)-1))
	}
	c.nodes = append(c.nodes, n)
	c.mu.Unlock()

	for attempt := 1; ; attempt++ {
		err := c.firstStart(ctx, n)
		if err == nil {
			n.joined.Store(true)
			return n, nil
		}
		if n.group == nil {
			n.Kill()
			_ = os.Rename(n.Log, n.Log+".failed") // so that its last words are not taken for the next attempt's
		}
		if attempt == portAttempts || !lostPort(err.Error()) {
			return nil, err
		}
	}
}

// firstStart runs n on new ports.
func (c *Cluster) firstStart(ctx context.Context, n *Node) error {
	var errProxy, errAdmin, errPeer error
	n.Proxy, errProxy = c.ports.take()
	n.Admin, errAdmin = c.ports.take()
	n.Peer, errPeer = c.ports.take()
	err := errors.Join(errProxy, errAdmin, errPeer, os.MkdirAll(n.Dir, 0o700))
	if err != nil {
		return err
	}
	if err := c.launch(n); err != nil {
		return err
	}
	return n.awaitReady(ctx)
}

// Restart kills those of the nodes that still run, starts all of them on their
// old ports and folders, and waits until they are ready. Name them in one call
// when none is left alive, since a node may not be ready until it has company.
func (c *Cluster) Restart(ctx context.Context, nodes ...*Node) error {
	for _, n := range nodes {
		n.Kill()
	}
	for _, n := range nodes {
		if err := replay.Sleep(ctx, stagger); err != nil {
			return err
		}
		if err := c.launch(n); err != nil {
			return err
		}
	}
	for _, n := range nodes {
		if err := n.awaitReady(ctx); err != nil {
			return err
		}
	}
	return nil
}

func (c *Cluster) launch(n *Node) error {
	start := startProcess
	if n.group != nil {
		start = n.group.start
	}
	p, err := start(c.cfg.Pcached, arguments(n, c.contacts()), environment(os.Environ(), c.Secret), n.Log)
	if err != nil {
		return fmt.Errorf("start %v: %w", n, err)
	}
	n.process.Store(p)
	return nil
}

// contacts picks a few live members, so that no one of them bears every join.
func (c *Cluster) contacts() []string {
	live := c.Live()
	c.mu.Lock()
	defer c.mu.Unlock()
	var peers []string
	for _, i := range c.random.Perm(len(live))[:min(len(live), contactCount)] {
		peers = append(peers, live[i].Peer)
	}
	return peers
}

func (n *Node) awaitReady(ctx context.Context) error {
	deadline := time.Now().Add(readyTimeout)
	for {
		_, notReady := n.get(ctx, "/readyz")
		if err := n.Err(); err != nil || notReady == nil {
			return err
		}
		if time.Now().After(deadline) {
			return fmt.Errorf("not ready after %v: %w%s", readyTimeout, notReady, n.logTail())
		}
		if err := replay.Sleep(ctx, readyPoll); err != nil {
			return err
		}
	}
}
