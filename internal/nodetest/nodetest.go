// Package nodetest runs real nodes on loopback sockets inside a test's process.
package nodetest

import (
	"cmp"
	"context"
	"log/slog"
	"net/http"
	"net/netip"
	"os"
	"slices"
	"sync"
	"testing"
	"time"

	"github.com/pcache/pcache/internal/dht"
	"github.com/pcache/pcache/internal/httpcache"
	"github.com/pcache/pcache/internal/keyspace"
	"github.com/pcache/pcache/internal/node"
	"github.com/pcache/pcache/internal/placement"
)

// Timeout bounds every wait of a test.
const Timeout = 120 * time.Second

// Eventually waits for a condition, and fails the test if it never holds.
func Eventually(t testing.TB, what string, holds func() bool) {
	t.Helper()
	for deadline := time.Now().Add(Timeout); !holds(); time.Sleep(10 * time.Millisecond) {
		if time.Now().After(deadline) {
			t.Fatalf("timed out waiting until %s", what)
		}
	}
}

// Option changes a node's settings.
type Option func(*node.Config)

// Node is a node under test. It stops when the test ends.
type Node struct {
	*node.Node
	Config node.Config
	t      testing.TB
	client *http.Client
	stop   func()
}

// Start runs a node that works alone, and takes loopback origins for public.
// PCACHE_TEST_LOG=1 shows its log.
func Start(t testing.TB, options ...Option) *Node {
	t.Helper()
	cfg := node.Defaults()
	cfg.Listen, cfg.Admin, cfg.PeerListen = "127.0.0.1:0", "127.0.0.1:0", "127.0.0.1:0"
	cfg.Dir, cfg.Interval = t.TempDir(), time.Second
	cfg.AllowOrigins = []netip.Prefix{netip.MustParsePrefix("127.0.0.0/8")}
	// Under the race detector, a busy machine makes a peer slow enough for the origin to overtake it.
	cfg.AmpleRate = 256 << 10
	cfg.Log = slog.New(slog.DiscardHandler)
	if os.Getenv("PCACHE_TEST_LOG") != "" {
		cfg.Log = slog.New(slog.NewTextHandler(os.Stderr, &slog.HandlerOptions{Level: slog.LevelDebug})).With("dir", cfg.Dir)
	}
	for _, option := range options {
		option(&cfg)
	}
	return start(t, cfg)
}

func start(t testing.TB, cfg node.Config) *Node {
	t.Helper()
	running, err := node.Start(cfg)
	if err != nil {
		t.Fatal(err)
	}
	n := &Node{Node: running, Config: cfg, t: t, client: Through(running.ProxyAddr().String())}
	n.stop = sync.OnceFunc(func() {
		n.client.CloseIdleConnections()
		now, cancel := context.WithCancel(context.Background())
		cancel()
		if err := running.Shutdown(now); err != nil {
			t.Errorf("stopping a node: %v", err)
		}
	})
	t.Cleanup(n.stop)
	return n
}

// Stop ends the node at once, draining nothing.
func (n *Node) Stop() { n.stop() }

// Restart stops the node and starts another on its folder and peer port.
func (n *Node) Restart(options ...Option) *Node {
	n.t.Helper()
	cfg := n.Config
	cfg.PeerListen = n.PeerAddr()
	for _, option := range options {
		option(&cfg)
	}
	n.Stop()
	return start(n.t, cfg)
}

// Cluster is nodes that share a secret, over links that a test can cut.
type Cluster struct {
	Nodes []*Node
	Links *Links

	t       testing.TB
	secret  dht.Secret
	options []Option
}

// StartCluster returns once every node knows the cluster's size.
func StartCluster(t testing.TB, size int, options ...Option) *Cluster {
	t.Helper()
	c := &Cluster{Links: newLinks(), t: t, secret: dht.NewSecret(), options: options}
	for range size {
		c.Add()
	}
	c.Settle()
	return c
}

// Add starts one more member, without waiting for it to join.
func (c *Cluster) Add(options ...Option) *Node {
	c.t.Helper()
	end := &endpoint{links: c.Links}
	member := func(cfg *node.Config) {
		cfg.Secrets, cfg.DialPeer = []dht.Secret{c.secret}, end.dial
		for _, n := range c.Nodes[:min(len(c.Nodes), 3)] {
			cfg.Join = append(cfg.Join, n.PeerAddr())
		}
	}
	n := Start(c.t, slices.Concat([]Option{member}, c.options, options)...)
	end.bind(n.PeerAddr())
	c.Nodes = append(c.Nodes, n)
	return n
}

// Kill stops a member and takes it out of Nodes.
func (c *Cluster) Kill(n *Node) {
	n.Stop()
	c.Nodes = slices.DeleteFunc(slices.Clone(c.Nodes), func(other *Node) bool { return other == n })
}

// Settle waits until every node is ready and has counted all the others.
func (c *Cluster) Settle() {
	c.t.Helper()
	Eventually(c.t, "the cluster has settled", func() bool {
		return !slices.ContainsFunc(c.Nodes, func(n *Node) bool {
			status := n.Status()
			return !status.Ready || status.ClusterSize != len(c.Nodes) || status.Members != len(c.Nodes) || status.Peers < min(len(c.Nodes)-1, dht.BucketSize)
		})
	})
}

// Nearest returns the members by their score for a URL: its home first.
func (c *Cluster) Nearest(url string) []*Node {
	c.t.Helper()
	canonical, err := httpcache.CanonicalURL(url)
	if err != nil {
		c.t.Fatal(err)
	}
	key := keyspace.Of(canonical)
	score := func(n *Node) placement.Score { return placement.ScoreOf(key, n.Key(), n.Status().Weight) }
	return slices.SortedFunc(slices.Values(c.Nodes), func(a, b *Node) int { return cmp.Compare(score(a), score(b)) })
}

// Holding returns the members that hold a URL in a role.
func (c *Cluster) Holding(url, role string) []*Node {
	return slices.DeleteFunc(slices.Clone(c.Nodes), func(n *Node) bool { return n.Object(url).Role != role })
}

// Metric returns the sum of Node.Metric over the members.
func (c *Cluster) Metric(name string, labelValues ...string) (sum float64) {
	for _, n := range c.Nodes {
		sum += n.Metric(name, labelValues...)
	}
	return sum
}
