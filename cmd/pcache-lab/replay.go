package main

import (
	"context"
	"errors"
	"fmt"
	"net"
	"time"

	"github.com/pcache/pcache/internal/lab/fleet"
	"github.com/pcache/pcache/internal/lab/replay"
	"github.com/pcache/pcache/internal/lab/trace"
)

// loadFlags shape the load, for replay and cluster alike.
type loadFlags struct {
	Concurrency int           `help:"Requests in flight." default:"8"`
	Rate        float64       `help:"Send at most this many requests a second." placeholder:"N"`
	Requests    int           `help:"Replay only the first N requests." placeholder:"N"`
	Timeout     time.Duration `help:"Fail a request that takes longer, body included." default:"1m"`
	MaxAge      time.Duration `help:"Let objects go stale after this long, such as 30s." placeholder:"DURATION"`
}

// config loads the trace, and checks the flags before any costly start.
func (f loadFlags) config(ctx context.Context, l *lab, spec string) (replay.Config, error) {
	// The package would read these zeros as "the default".
	if f.Concurrency == 0 || f.Timeout == 0 {
		return replay.Config{}, errors.New("--concurrency and --timeout must be above 0")
	}
	t, err := l.loadTrace(ctx, spec)
	if err != nil {
		return replay.Config{}, err
	}
	cfg := replay.Config{
		Trace:       t,
		Seed:        l.seed,
		Concurrency: f.Concurrency,
		Rate:        f.Rate,
		Requests:    f.Requests,
		Timeout:     f.Timeout,
		MaxAge:      f.MaxAge,
	}
	return cfg, cfg.Validate()
}

// forGenerator checks the trace and the flags here, and passes them on to the generator's container.
func (f loadFlags) forGenerator(ctx context.Context, l *lab, spec string) (fleet.Load, trace.Summary, error) {
	if spec == "-" {
		return fleet.Load{}, trace.Summary{}, errors.New("the trace is read more than once, so it cannot be the standard input")
	}
	cfg, err := f.config(ctx, l, spec)
	if err != nil {
		return fleet.Load{}, trace.Summary{}, err
	}
	return fleet.Load{Trace: spec, Flags: []string{
		fmt.Sprint("--seed=", l.seed), fmt.Sprint("--concurrency=", f.Concurrency), fmt.Sprint("--rate=", f.Rate),
		fmt.Sprint("--requests=", f.Requests), fmt.Sprint("--timeout=", f.Timeout), fmt.Sprint("--max-age=", f.MaxAge),
	}}, cfg.Trace.Summary(), nil
}

type replayCommand struct {
	Trace    string    `help:"${trace_help}" required:"" placeholder:"T"`
	Proxies  []string  `help:"Comma-separated proxies, each host:port or http://host:port." required:"" xor:"proxies" placeholder:"ADDR"`
	Discover string    `help:"Use every address of this name as a proxy, as they come and go." required:"" xor:"proxies" placeholder:"NAME:PORT"`
	Origin   string    `help:"Where pcache-lab origin runs, as this program and the proxies reach it." required:"" placeholder:"URL"`
	Load     loadFlags `embed:""`
}

// Run prints the report, and fails if any request was wrong or failed.
func (c *replayCommand) Run(ctx context.Context, l *lab) error {
	proxies, err := replay.NewProxies(c.Proxies...)
	if err != nil {
		return err
	}
	cfg, err := c.Load.config(ctx, l, c.Trace)
	if err != nil {
		return err
	}
	if c.Discover != "" {
		following, stop := context.WithCancel(ctx)
		defer stop()
		if err := proxies.Follow(following, c.Discover, net.DefaultResolver.LookupHost); err != nil {
			return err
		}
	}
	progress := l.progress("replaying")
	cfg.Origin, cfg.Proxies, cfg.Progress = c.Origin, proxies, progress.update
	report, err := replay.Run(ctx, cfg)
	progress.clear()
	if report.Requests == 0 {
		return err
	}
	return errors.Join(l.print(report, replayTable(report)), err, report.Err())
}

func replayTable(r replay.Report) table {
	return table{
		{"Requests", fmt.Sprintf("%s (%s) for %s URLs", count(r.Requests), size(r.Bytes), count(r.URLs))},
		{"Wrong", count(r.Wrong)},
		{"Failed", count(r.Failed)},
		{"Origin fetches", count(r.OriginFetches) + " (" + size(r.OriginBytes) + ")"},
		{"Hit ratio", percent(r.HitRatio) + " of requests, " + percent(r.ByteHitRatio) + " of bytes"},
		{"Time", fmt.Sprintf("%.1f s, %s requests a second", r.Seconds, count(float64(r.Requests)/max(r.Seconds, 1e-6)))},
		{"Latency", fmt.Sprintf("p50 %.1f ms, p90 %.1f ms, p99 %.1f ms, max %.1f ms", r.Latency.P50, r.Latency.P90, r.Latency.P99, r.Latency.Max)},
	}
}
