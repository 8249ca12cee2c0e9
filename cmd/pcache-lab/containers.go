package main

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"os"
	"strings"
	"time"

	"github.com/pcache/pcache/internal/lab/fleet"
)

// defaultContainers is the size of a new cluster that is given none.
const defaultContainers = 10

type containersCommand struct {
	Project string `help:"The compose project's name." default:"pcache" env:"COMPOSE_PROJECT_NAME"`

	Check      checkCommand           `cmd:"" help:"Check the kernel's limits."`
	Env        envCommand             `cmd:"" help:"Give .env a new secret, and the other settings that it lacks."`
	Up         upCommand              `cmd:"" help:"Start or rescale the cluster, and wait until it is ready."`
	Down       downCommand            `cmd:"" help:"Remove the containers and their data."`
	Replay     containerReplayCommand `cmd:"" help:"Replay a trace across all nodes, and compare Prometheus's counts."`
	Idle       idleCommand            `cmd:"" help:"Measure what the idle cluster costs."`
	Faults     faultsCommand          `cmd:"" help:"Kill, pause, partition, restart and rescale nodes under load."`
	Experiment experimentCommand      `cmd:"" help:"Rerun the PCache paper's deployment experiment."`
}

// project returns the one in the working folder. Its progress shows until the next note, or until done.
func (c *containersCommand) project(l *lab) (p *fleet.Project, done func()) {
	progress := l.progress("")
	return &fleet.Project{Name: c.Project, Progress: progress.step, Note: func(format string, args ...any) {
		progress.clear()
		l.notef(format, args...)
	}}, progress.clear
}

type sizeFlag struct {
	Nodes int `help:"How many nodes (default: as many as run, or else 10)." placeholder:"N"`
}

// checked returns the number of nodes, if the machine can hold them.
func (f sizeFlag) checked(ctx context.Context, p *fleet.Project) (int, error) {
	running, err := p.Containers(ctx, "node")
	if err != nil {
		return 0, err
	}
	nodes := cmp.Or(f.Nodes, len(running), defaultContainers)
	return nodes, fleet.CheckLimits(os.DirFS("/proc"), nodes)
}

type checkCommand struct{ sizeFlag }

func (c *checkCommand) Run(ctx context.Context, l *lab, parent *containersCommand) error {
	p, _ := parent.project(l)
	_, err := c.checked(ctx, p)
	return err
}

type envCommand struct {
	PrometheusImage string `arg:"" help:"The image to run Prometheus from."`
}

func (c *envCommand) Run(l *lab, parent *containersCommand) error {
	p, _ := parent.project(l)
	return p.WriteEnv(c.PrometheusImage)
}

type upCommand struct {
	sizeFlag
	Load  bool   `help:"Run a light load (default: true)." default:"true"`
	Trace string `help:"The load's: a log file, or zipf:ALPHA:OBJECTS:REQUESTS." placeholder:"T"`
}

func (c *upCommand) Run(ctx context.Context, l *lab, parent *containersCommand) error {
	p, done := parent.project(l)
	nodes, err := c.checked(ctx, p)
	if err != nil {
		return err
	}
	if c.Trace != "" {
		if _, err := l.loadRequests(ctx, c.Trace); err != nil {
			return err
		}
		if err := p.UseTrace(c.Trace); err != nil {
			return err
		}
	}
	p.Note("starting %d nodes", nodes)
	running, err := p.Up(ctx, nodes, c.Load)
	if done(); err != nil {
		return err
	}
	return l.print(running, table{
		{"Ready", fmt.Sprintf("%d nodes, %.0f s after the last one started", running.Nodes, running.ReadySeconds)},
		{"Proxy", running.Proxy},
		{"Dashboard", running.Dashboard + "/ (a purge asks for PCACHE_ADMIN_TOKEN, which is in .env)"},
		{"Prometheus", running.Prometheus + "/"},
		{"Try", "curl -s -D - -o /dev/null --noproxy '' -x " + running.Proxy + " http://origin:8080/o/hello/1024"},
		{"Stop", "make cluster-down"},
	})
}

type downCommand struct{}

func (downCommand) Run(ctx context.Context, l *lab, parent *containersCommand) error {
	p, done := parent.project(l)
	defer done()
	return p.Down(ctx)
}

type containerReplayCommand struct {
	Trace string    `help:"A log file, or zipf:ALPHA:OBJECTS:REQUESTS." default:"zipf:0.9:10000:40000" placeholder:"T"`
	Load  loadFlags `embed:""`
}

func (c *containerReplayCommand) Run(ctx context.Context, l *lab, parent *containersCommand) error {
	load, _, err := c.Load.forGenerator(ctx, l, c.Trace)
	if err != nil {
		return err
	}
	p, done := parent.project(l)
	r, err := p.Replay(ctx, load)
	if done(); err != nil {
		return err
	}
	return errors.Join(l.print(r, append(replayTable(r.Report), []string{"Prometheus", fmt.Sprintf("%s requests, %s hits, %s from the origin",
		count(r.Prometheus.Requests), percent(r.Prometheus.HitRate()), size(r.Prometheus.OriginBytes))})), r.Err())
}

type idleCommand struct {
	For time.Duration `help:"How long to measure." default:"1m"`
}

func (c *idleCommand) Run(ctx context.Context, l *lab, parent *containersCommand) error {
	p, _ := parent.project(l)
	f, err := p.Idle(ctx, c.For)
	if err != nil {
		return err
	}
	return l.print(f, table{
		{"Nodes", count(f.Nodes)},
		{"CPU", fmt.Sprintf("%.2f cores for the whole machine, %.2f for the nodes", f.MachineCores, f.NodeCores)},
		{"Memory of a node", fmt.Sprintf("%s, at most %s", size(f.MeanResidentBytes), size(f.MaxResidentBytes))},
		{"Connections", fmt.Sprintf("%.1f, at most %.0f; table %.1f, links %.1f", f.Connections, f.MaxConnections, f.Table, f.Links)},
		{"Sent by a node", fmt.Sprintf("%.0f B/s of control, %.0f B/s in all", f.ControlBytes, f.WireBytes)},
	})
}

type faultsCommand struct {
	Faults []string      `help:"Some of ${enum}." enum:"${faults}" default:"${faults}"`
	Hold   time.Duration `help:"How long nodes stay dead, paused or cut off." default:"20s"`
	Trace  string        `help:"${trace_help}" default:"zipf:0.9:20000:1000000" placeholder:"T"`
	Rate   float64       `help:"Requests a second." default:"50"`
}

func (c *faultsCommand) Run(ctx context.Context, l *lab, parent *containersCommand) error {
	// Objects expire during the drill, so that refreshes meet the faults too.
	load, err := loadFlags{Concurrency: 64, Rate: c.Rate, Timeout: time.Minute, MaxAge: time.Minute}.config(ctx, l, c.Trace)
	if err != nil {
		return err
	}
	p, done := parent.project(l)
	results, err := p.Drill(ctx, fleet.Drill{Faults: c.Faults, Hold: c.Hold, Load: load})
	if done(); len(results) == 0 {
		return err
	}
	rows := table{strings.Split("Fault,Nodes,Requests,Wrong,Failed,p99,Slowest,One cluster after", ",")}
	for _, r := range results {
		rows = append(rows, []string{r.Fault, count(r.Nodes), count(r.Load.Requests), count(r.Load.Wrong), count(r.Load.Failed),
			fmt.Sprintf("%.0f ms", r.Load.Latency.P99), fmt.Sprintf("%.0f ms", r.Load.Latency.Max), fmt.Sprintf("%.0f s", r.HealSeconds)})
		err = errors.Join(err, r.Load.Err())
	}
	return errors.Join(l.print(struct {
		Faults []fleet.Survived `json:"faults"`
	}{results}, rows), err)
}
