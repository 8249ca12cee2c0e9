package main

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/pcache/pcache/internal/lab/cluster"
	"github.com/pcache/pcache/internal/lab/replay"
)

// watchEvery is how often an idle cluster is checked for nodes that have exited.
const watchEvery = 250 * time.Millisecond

type clusterCommand struct {
	Nodes      int           `help:"How many nodes to run." required:"" placeholder:"N"`
	PerProcess int           `help:"How many nodes share a process, to save memory (default: 1, or 45 above 300 nodes)." placeholder:"N"`
	Trace      string        `help:"${trace_help} Without one, the cluster runs until interrupted." placeholder:"T"`
	Pcached    string        `help:"The daemon; by default the one beside this program, or else on PATH." placeholder:"PATH"`
	Keep       string        `help:"Keep the nodes' logs and folders, in a new folder under DIR." placeholder:"DIR"`
	Settle     time.Duration `help:"How long to wait for the nodes to agree on their number (default: 20s, and 0.2s a node)." placeholder:"DURATION"`
	Load       loadFlags     `embed:""`
	Flags      []string      `arg:"" optional:"" name:"pcached-flags" help:"Flags for every node, after --."`
}

// Run starts the cluster, replays the trace or waits, and stops the cluster.
func (c *clusterCommand) Run(ctx context.Context, l *lab) (err error) {
	var load replay.Config
	if c.Trace != "" {
		if load, err = c.Load.config(ctx, l, c.Trace); err != nil {
			return err
		}
	}
	running, err := c.start(ctx, l)
	if err != nil {
		return err
	}
	defer func() { err = errors.Join(err, running.Stop()) }()
	if c.Trace == "" {
		return serveCluster(ctx, l, running)
	}

	progress := l.progress("replaying")
	load.Progress = progress.update
	report, err := running.Replay(ctx, load)
	progress.clear()
	if report.Requests == 0 {
		return err
	}
	return errors.Join(l.print(report, clusterTable(report)), err, report.Err())
}

func (c *clusterCommand) start(ctx context.Context, l *lab) (*cluster.Cluster, error) {
	began := time.Now()
	progress := l.progress("starting nodes")
	if c.PerProcess == 0 && c.Nodes > 300 {
		c.PerProcess = 45
	}
	running, err := cluster.Start(ctx, cluster.Config{
		PerProcess:    c.PerProcess,
		Nodes:         c.Nodes,
		Pcached:       c.Pcached,
		Flags:         c.Flags,
		Keep:          c.Keep,
		Seed:          l.seed,
		SettleTimeout: c.Settle,
		Progress: func(ready, total int) {
			if progress.update(ready, total); ready == total {
				l.notef("all nodes ready after %.1f s; waiting for them to settle", time.Since(began).Seconds())
			}
		},
		Warn: func(err error) { l.notef("warning: %v; going on", err) },
	})
	progress.clear()
	if err == nil && c.Keep != "" {
		l.notef("keeping logs in %s", running.Dir)
	}
	return running, err
}

// serveCluster prints where everything is, and waits to be interrupted.
func serveCluster(ctx context.Context, l *lab, c *cluster.Cluster) error {
	where := struct {
		Origin  string   `json:"origin"`
		Example string   `json:"example"`
		Dir     string   `json:"dir"`
		Proxies []string `json:"proxies"`
		Admins  []string `json:"admins"`
		Pids    []int    `json:"pids"`
	}{Origin: c.Origin.URL, Example: exampleURL(c.Origin), Dir: c.Dir}
	rows := table{{"Node", "Proxy", "Admin", "Pid"}}
	nodes := c.Nodes()
	for _, n := range nodes {
		where.Proxies = append(where.Proxies, n.Proxy)
		where.Admins = append(where.Admins, n.Admin)
		where.Pids = append(where.Pids, n.Pid())
		rows = append(rows, []string{strconv.Itoa(n.Index), n.Proxy, "http://" + n.Admin, strconv.Itoa(n.Pid())})
	}
	rows = append(rows, nil,
		[]string{"Origin", where.Origin},
		[]string{"Logs", c.Dir},
		[]string{"Try", fmt.Sprintf("curl -s -D - -o /dev/null --noproxy '' -x %s %s", nodes[0].Proxy, where.Example)},
	)
	if err := l.print(where, rows); err != nil {
		return err
	}
	l.notef("running; press Ctrl-C to stop")
	return watch(ctx, l, nodes)
}

// watch reports nodes as they exit. The rest go on, since killing one by hand
// is a fair experiment.
func watch(ctx context.Context, l *lab, nodes []*cluster.Node) error {
	for len(nodes) > 0 {
		select {
		case <-ctx.Done():
			return nil
		case <-time.After(watchEvery):
		}
		nodes = slices.DeleteFunc(nodes, func(n *cluster.Node) bool {
			err := n.Err()
			if err != nil {
				l.notef("%v", err)
			}
			return err != nil
		})
	}
	return errors.New("every node has exited")
}

func clusterTable(r cluster.Report) table {
	return slices.Concat(table{{"Nodes", count(r.Nodes)}}, replayTable(r.Report), table{
		{"Mean hops", fmt.Sprintf("%.3f in the second half", r.MeanHops)},
		{"Busiest node", fmt.Sprintf("%.2f times the mean load in the second half; chance alone would give %.2f", r.MaxOverMean, r.ByChance)},
		{"Replicas", count(r.Replicas)},
		{"Results", breakdown(r.RequestsByResult, count)},
		{"Answered as", breakdown(r.AnswersByRole, count)},
		{"Sent to peers", breakdown(r.PeerBytesByKind, size)},
	})
}

// breakdown lists the parts that are not zero.
func breakdown(parts map[string]float64, format func(float64) string) string {
	var listed []string
	for _, name := range slices.Sorted(maps.Keys(parts)) {
		if parts[name] != 0 {
			listed = append(listed, name+" "+format(parts[name]))
		}
	}
	if len(listed) == 0 {
		return "none"
	}
	return strings.Join(listed, ", ")
}
