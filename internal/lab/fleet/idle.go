package fleet

import (
	"context"
	"errors"
	"fmt"
	"os"
	"time"

	"github.com/pcache/pcache/internal/lab/replay"
)

// Footprint is what an idle cluster costs.
type Footprint struct {
	Nodes   int     `json:"nodes"`
	Seconds float64 `json:"seconds"`
	// MachineCores is all that the machine did: nodes, Docker, health checks, Prometheus and anything else.
	MachineCores float64 `json:"machine_cores"`
	NodeCores    float64 `json:"node_cores"`

	MaxResidentBytes  float64 `json:"max_resident_bytes"`
	MeanResidentBytes float64 `json:"mean_resident_bytes"`
	MaxConnections    float64 `json:"max_connections"`
	// These are means over the nodes.
	Connections  float64 `json:"connections"`
	Table        float64 `json:"table"`
	Links        float64 `json:"links"`
	ControlBytes float64 `json:"control_bytes_per_second"`
	// WireBytes is all that a node sends, its scrapes included.
	WireBytes float64 `json:"wire_bytes_per_second"`
}

// Idle measures the cluster for a while, with the light load paused. Docker must run on this machine's kernel.
func (p *Project) Idle(ctx context.Context, span time.Duration) (f Footprint, err error) {
	if span < 3*scrapeEvery {
		return f, fmt.Errorf("a rate needs at least %v", 3*scrapeEvery)
	}
	prom, err := p.Prometheus(ctx)
	if err != nil {
		return f, err
	}
	resume, err := p.withoutLoad(ctx)
	defer func() { err = errors.Join(err, resume()) }()
	if err != nil {
		return f, err
	}
	before, err := busySeconds()
	if err != nil {
		return f, err
	}
	began := time.Now()
	p.Note("measuring for %v", span)
	if err := replay.Sleep(ctx, span); err != nil {
		return f, err
	}
	after, err := busySeconds()
	if err != nil {
		return f, err
	}
	f.Seconds = time.Since(began).Seconds()
	f.MachineCores = (after - before) / f.Seconds

	var nodes float64
	window := fmt.Sprintf("[%ds]", int(span.Seconds()))
	err = prom.read(ctx, map[*float64]string{
		&nodes:               `count(up == 1)`,
		&f.NodeCores:         `sum(rate(process_cpu_seconds_total` + window + `))`,
		&f.MaxResidentBytes:  `max(max_over_time(process_resident_memory_bytes` + window + `))`,
		&f.MeanResidentBytes: `avg(process_resident_memory_bytes)`,
		&f.MaxConnections:    `max(pcache_peer_connections)`,
		&f.Connections:       `avg(pcache_peer_connections)`,
		&f.Table:             `avg(pcache_peers)`,
		&f.Links:             `avg(pcache_links)`,
		&f.ControlBytes:      `avg(rate(pcache_peer_bytes_total{direction="sent",kind="control"}` + window + `))`,
		&f.WireBytes:         `avg(rate(process_network_transmit_bytes_total` + window + `))`,
	})
	f.Nodes = int(nodes)
	return f, err
}

// busySeconds returns the time that all cores have worked since the boot.
func busySeconds() (float64, error) {
	const ticksPerSecond = 100
	stat, err := os.ReadFile("/proc/stat")
	if err != nil {
		return 0, fmt.Errorf("the machine's CPU time is read on Linux only: %w", err)
	}
	var user, nice, system, idle, iowait, irq, softirq float64
	_, err = fmt.Sscanf(string(stat), "cpu %f %f %f %f %f %f %f", &user, &nice, &system, &idle, &iowait, &irq, &softirq)
	return (user + nice + system + irq + softirq) / ticksPerSecond, err
}
