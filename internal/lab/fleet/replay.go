package fleet

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"math"
	"os"
	"strings"

	"github.com/pcache/pcache/internal/lab/replay"
)

// tolerance is how far Prometheus may be from the generator and the origin.
const tolerance = 0.01

// Load is a replay by the generator's container.
type Load struct {
	// Trace is a file or a Zipf workload.
	Trace string
	// Flags are for `pcache-lab replay`.
	Flags []string
}

// Counts is what the nodes have counted, as Prometheus sums it.
type Counts struct {
	Requests    float64 `json:"requests"`
	Hits        float64 `json:"hits"`
	OriginBytes float64 `json:"origin_bytes"`
}

// HitRate is the share of the requests that no origin heard of.
func (c Counts) HitRate() float64 { return c.Hits / max(c.Requests, 1) }

// Replayed is one replay, as the generator and the origin saw it, and as Prometheus did.
type Replayed struct {
	replay.Report
	Nodes      int    `json:"nodes"`
	Prometheus Counts `json:"prometheus"`
}

// Err is nil if every request was answered rightly, and the counts agree.
func (r Replayed) Err() error {
	errs := []error{r.Report.Err()}
	agree := func(what string, prometheus, own float64) {
		if math.Abs(prometheus-own) > tolerance*own {
			errs = append(errs, fmt.Errorf("%s: Prometheus has %g, and the replay %g", what, prometheus, own))
		}
	}
	agree("requests", r.Prometheus.Requests, float64(r.Requests))
	agree("hit rate", r.Prometheus.HitRate(), r.HitRatio)
	agree("origin bytes", r.Prometheus.OriginBytes, float64(r.OriginBytes))
	return errors.Join(errs...)
}

// Replay sends a trace through all nodes, with the light load paused.
func (p *Project) Replay(ctx context.Context, load Load) (r Replayed, err error) {
	prom, err := p.Prometheus(ctx)
	if err != nil {
		return r, err
	}
	resume, err := p.withoutLoad(ctx)
	defer func() { err = errors.Join(err, resume()) }()
	if err != nil {
		return r, err
	}
	ids, err := p.runningIDs(ctx, "node")
	if err != nil {
		return r, err
	}
	r.Nodes = len(ids)
	before, err := p.counts(ctx, prom, r.Nodes)
	if err != nil {
		return r, err
	}
	p.Note("replaying through %d nodes", r.Nodes)
	if r.Report, err = p.generate(ctx, load); err != nil {
		return r, err
	}
	after, err := p.counts(ctx, prom, r.Nodes)
	r.Prometheus = Counts{after.Requests - before.Requests, after.Hits - before.Hits, after.OriginBytes - before.OriginBytes}
	return r, err
}

func (p *Project) counts(ctx context.Context, prom *Prometheus, nodes int) (c Counts, _ error) {
	if err := p.awaitScrapes(ctx, prom, nodes); err != nil {
		return c, err
	}
	err := prom.read(ctx, map[*float64]string{
		&c.Requests:    `sum(pcache_requests_total)`,
		&c.Hits:        `sum(pcache_requests_total{result=~"local_hit|peer_hit"})`,
		&c.OriginBytes: `sum(pcache_origin_bytes_total)`,
	})
	return c, err
}

// generate runs the generator once. A file goes through its standard input, so its owner and place do not matter.
func (p *Project) generate(ctx context.Context, load Load) (report replay.Report, _ error) {
	var stdin io.Reader
	trace := load.Trace
	if !strings.HasPrefix(trace, "zipf:") {
		file, err := os.Open(trace)
		if err != nil {
			return report, err
		}
		defer file.Close()
		stdin, trace = file, "-"
	}
	name := p.Name + "-replay"
	// Ending compose would leave its container running.
	defer p.run(context.WithoutCancel(ctx), nil, "docker", "rm", "--force", name) //nolint:errcheck // it is usually gone
	out, err := p.compose(ctx, stdin, append([]string{"run", "--rm", "--no-deps", "-T", "--name", name, "load",
		"replay", "--json", "--discover=node:3128", "--origin=http://origin:8080", "--trace=" + trace}, load.Flags...)...)
	if json.Unmarshal(out, &report) == nil && report.Requests > 0 && (err == nil || report.Err() != nil) {
		return report, nil
	}
	return report, errors.Join(errors.New("the generator did not finish"), err)
}
