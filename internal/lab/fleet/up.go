package fleet

import (
	"context"
	"fmt"
	"slices"
	"strings"
	"time"
)

// joinTimeout bounds the wait for nodes to join or to count each other.
func joinTimeout(nodes int) time.Duration { return 2*time.Minute + time.Duration(nodes)*time.Second }

// Running is a cluster that is up.
type Running struct {
	Nodes      int    `json:"nodes"`
	Proxy      string `json:"proxy"`
	Dashboard  string `json:"dashboard"`
	Prometheus string `json:"prometheus"`
	// ReadySeconds is the time from the last node's start until Prometheus saw them all ready.
	ReadySeconds float64 `json:"ready_seconds"`
}

// Up starts or rescales the cluster, and returns once Prometheus sees every node ready.
func (p *Project) Up(ctx context.Context, nodes int, load bool) (Running, error) {
	if err := p.scale(ctx, nodes, "origin", "gateway", "prometheus"); err != nil {
		return Running{}, err
	}
	prom, err := p.Prometheus(ctx)
	if err != nil {
		return Running{}, err
	}
	containers, err := p.Containers(ctx, "node")
	if err != nil {
		return Running{}, err
	} else if len(containers) != nodes {
		return Running{}, fmt.Errorf("only %d of %d nodes run; `docker compose logs node` says why", len(containers), nodes)
	}
	last := slices.MaxFunc(containers, func(a, b Container) int { return a.Started.Compare(b.Started) }).Started
	ready := fmt.Sprintf("pcache_ready == 1 and timestamp(pcache_ready) > %d", last.Unix())
	if err := p.awaitCount(ctx, prom, "nodes ready", ready, nodes, joinTimeout(nodes)); err != nil {
		return Running{}, err
	}
	running := Running{Nodes: nodes, Prometheus: prom.URL, ReadySeconds: time.Since(last).Seconds()}

	command := []string{"rm", "--stop", "--force", "load"}
	if load {
		command = []string{"up", "-d", "--no-build", "--no-deps", "load"}
	}
	if _, err := p.compose(ctx, nil, command...); err != nil {
		return running, err
	}
	gateway, err := p.only(ctx, "gateway")
	running.Proxy, running.Dashboard = gateway.Published["3128/tcp"], "http://"+gateway.Published["9128/tcp"]
	return running, err
}

// scale brings the nodes to a count, and starts the other services named.
func (p *Project) scale(ctx context.Context, nodes int, args ...string) error {
	scaled := make(chan error, 1)
	go func() {
		_, err := p.compose(ctx, nil, slices.Concat([]string{"up", "-d", "--no-build", "--scale", fmt.Sprint("node=", nodes)}, args, []string{"node"})...)
		scaled <- err
	}()
	for {
		select {
		case err := <-scaled:
			return err
		case <-time.After(2 * pollEvery):
			if ids, err := p.runningIDs(ctx, "node"); err == nil {
				p.Progress("containers", min(len(ids), nodes), nodes)
			}
		}
	}
}

// awaitOneCluster returns once Prometheus sees every node count all the others.
func (p *Project) awaitOneCluster(ctx context.Context, prom *Prometheus, nodes int) error {
	return p.awaitCount(ctx, prom, "nodes that count all others", fmt.Sprint("pcache_cluster_size == ", nodes), nodes, joinTimeout(nodes))
}

// Down removes the containers with their volumes, and the network.
func (p *Project) Down(ctx context.Context) error {
	// Their data goes too, so nothing is gained by letting them drain. Stopped one
	// by one, they would keep the machine busy looking for each other.
	if ids, err := p.runningIDs(ctx, "node"); err == nil && len(ids) > 0 {
		_, _ = p.run(ctx, nil, append([]string{"docker", "pause"}, ids...)...) // some may be paused, or gone
		for i, id := range ids {                                               // singly, as Docker miscounts a network's members when many leave at once
			_, _ = p.run(ctx, nil, "docker", "kill", id)
			p.Progress("stopping", i+1, len(ids))
		}
	}
	down := *p // the file must parse without .env
	down.Env = append(slices.Clone(p.Env), "PCACHE_SECRET=")
	_, err := down.compose(ctx, nil, "down", "--timeout", "0", "--volumes", "--remove-orphans")
	if err != nil && strings.Contains(err.Error(), "has active endpoints") {
		p.Note("The containers are gone, but Docker holds their network to be in use. The next start reuses it, and a restart of Docker frees it.")
		return nil
	}
	return err
}

// withoutLoad stops the light load, and returns what starts it again.
func (p *Project) withoutLoad(ctx context.Context) (resume func() error, _ error) {
	load, err := p.Containers(ctx, "load")
	if err == nil {
		err = p.each(ctx, "stop", load)
	}
	return func() error { return p.each(context.WithoutCancel(ctx), "start", load) }, err
}
