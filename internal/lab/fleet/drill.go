package fleet

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"math/rand/v2"
	"net"
	"net/http"
	"os"
	"os/exec"
	"slices"
	"sync/atomic"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/pcache/pcache/internal/lab/replay"
)

const (
	// atOnce is how many containers are asked or changed at a time.
	atOnce        = 8
	statusTimeout = 10 * time.Second
	minDrillNodes = 4
)

// Drill is a series of faults under load.
type Drill struct {
	// Faults are some of FaultNames.
	Faults []string
	// Hold is how long nodes stay dead, paused or cut off.
	Hold time.Duration
	// Load needs a trace that outlasts a fault. Its origin and proxies are filled in.
	Load replay.Config
}

// Survived is what one fault did to the clients of live nodes.
type Survived struct {
	Fault string `json:"fault"`
	// Nodes is how many run afterwards.
	Nodes int `json:"nodes"`
	// HealSeconds is the time from the end of the fault until every node counted all others.
	HealSeconds float64       `json:"heal_seconds"`
	Load        replay.Report `json:"load"`
}

// drill is a Drill under way. It drives the load from this process, to know which nodes are meant to be alive.
type drill struct {
	*Project
	Drill
	random *rand.Rand
	admin  *http.Client
	nodes  []Container
	// want is how many nodes should run.
	want int
}

// Drill causes each fault in turn. It reaches containers by their addresses, and so needs Docker on this machine's kernel.
func (p *Project) Drill(ctx context.Context, cfg Drill) (results []Survived, err error) {
	if err := cfg.check(); err != nil {
		return nil, err
	}
	origin, err := p.only(ctx, "origin")
	if err != nil {
		return nil, err
	}
	resume, err := p.withoutLoad(ctx)
	defer func() { err = errors.Join(err, resume()) }()
	if err != nil {
		return nil, err
	}
	d := &drill{
		Project: p, Drill: cfg, random: rand.New(rand.NewPCG(cfg.Load.Seed, 0)),
		admin: &http.Client{Transport: &http.Transport{IdleConnTimeout: statusTimeout}, Timeout: statusTimeout},
	}
	defer d.admin.CloseIdleConnections()
	d.Load.Origin = net.JoinHostPort(origin.IP, "8080")
	if d.nodes, err = p.Containers(ctx, "node"); err != nil {
		return nil, err
	} else if d.want = len(d.nodes); d.want < minDrillNodes {
		return nil, fmt.Errorf("faults need at least %d nodes", minDrillNodes)
	}
	if err := d.awaitWhole(ctx); err != nil {
		return nil, err
	}
	for _, f := range faults {
		if !slices.Contains(cfg.Faults, f.name) {
			continue
		}
		result, err := d.survive(ctx, f)
		if err != nil {
			return results, errors.Join(fmt.Errorf("%s: %w", f.name, err), result.Load.Err())
		}
		p.Note("%s: %d requests, %d wrong, %d failed; one cluster again after %.0f s", f.name, result.Load.Requests, result.Load.Wrong, result.Load.Failed, result.HealSeconds)
		results = append(results, result)
	}
	return results, nil
}

func (cfg Drill) check() error {
	if !slices.Contains(cfg.Faults, "partition") {
		return nil
	}
	_, noFilter := exec.LookPath("nft")
	_, noEntry := exec.LookPath("nsenter")
	if noFilter != nil || noEntry != nil || os.Geteuid() != 0 {
		return errors.New("a partition needs root, nsenter and nft (the nftables package); or leave it out of --faults")
	}
	return nil
}

// survive keeps the load going from before a fault until the cluster is whole again.
func (d *drill) survive(ctx context.Context, f fault) (result Survived, err error) {
	d.Note("%s, among %d nodes", f.name, d.want)
	d.Load.Proxies = &replay.Proxies{}
	d.Load.Seed++
	if err := d.dealTo(d.nodes); err != nil {
		return result, err
	}
	load, replayed := d.Load, make(chan error, 1)
	var report replay.Report
	go func() {
		var err error
		report, err = replay.Run(ctx, load)
		replayed <- err
	}()

	if err = replay.Sleep(ctx, d.Hold/4); err == nil {
		err = f.cause(d, ctx)
	}
	ended := time.Now()
	if err == nil {
		err = d.refresh(ctx)
	}
	if err == nil {
		err = d.awaitWhole(ctx)
	}
	healed := time.Since(ended)
	if err == nil {
		err = replay.Sleep(ctx, d.Hold/4)
	}
	// With no proxy left the load ends, once every request has had its answer.
	err = errors.Join(err, d.dealTo(nil))
	if stopped := <-replayed; stopped == nil {
		err = errors.Join(err, errors.New("the trace ended before the fault did"))
	} else if !errors.Is(stopped, replay.ErrNoProxy) {
		err = errors.Join(err, stopped)
	}
	return Survived{Fault: f.name, Nodes: d.want, HealSeconds: healed.Seconds(), Load: report}, err
}

// dealTo gives these nodes the load, and returns once the others have answered their last request.
func (d *drill) dealTo(nodes []Container) error {
	var addrs []string
	for _, c := range nodes {
		addrs = append(addrs, net.JoinHostPort(c.IP, "3128"))
	}
	return d.Load.Proxies.Replace(addrs)
}

// refresh finds the nodes, whose addresses change as they restart, and gives them load as soon as they serve.
func (d *drill) refresh(ctx context.Context) (err error) {
	if d.nodes, err = d.Containers(ctx, "node"); err != nil {
		return err
	} else if len(d.nodes) != d.want {
		return fmt.Errorf("%d of %d nodes run", len(d.nodes), d.want)
	}
	if err := d.awaitAll(ctx, "nodes serving", d.nodes, func(status) bool { return true }); err != nil {
		return err
	}
	return d.dealTo(d.nodes)
}

func (d *drill) awaitWhole(ctx context.Context) error {
	return d.awaitAll(ctx, "nodes that count all others", d.nodes, func(s status) bool { return s.Ready && s.ClusterSize == d.want })
}

func (d *drill) awaitAll(ctx context.Context, what string, nodes []Container, holds func(status) bool) error {
	return d.await(ctx, what, len(nodes), joinTimeout(d.want), func() (int, error) { return d.count(ctx, nodes, holds), nil })
}

// count returns how many of the nodes answer with a status that holds.
func (d *drill) count(ctx context.Context, nodes []Container, holds func(status) bool) int {
	var count atomic.Int32
	var asking errgroup.Group
	asking.SetLimit(atOnce)
	for _, c := range nodes {
		asking.Go(func() error {
			if s, err := d.status(ctx, c); err == nil && holds(s) {
				count.Add(1)
			}
			return nil
		})
	}
	_ = asking.Wait() // a node that fails is not counted
	return int(count.Load())
}

// status is the part of /api/v1/status that tells whether the cluster is whole.
type status struct {
	Ready       bool `json:"ready"`
	ClusterSize int  `json:"cluster_size"`
}

func (d *drill) status(ctx context.Context, c Container) (s status, _ error) {
	request, err := http.NewRequestWithContext(ctx, http.MethodGet, "http://"+net.JoinHostPort(c.IP, "9128")+"/api/v1/status", nil)
	if err != nil {
		return s, err
	}
	response, err := d.admin.Do(request)
	if err != nil {
		return s, err
	}
	defer response.Body.Close()
	err = json.NewDecoder(io.LimitReader(response.Body, 1<<20)).Decode(&s)
	return s, err
}
