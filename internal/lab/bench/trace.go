package bench

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/pcache/pcache/internal/lab/replay"
)

// traceLimit bounds one replay.
const traceLimit = 10 * time.Minute

// coldTrace replays the whole trace, through a new proxy in each round.
func coldTrace(_ context.Context, s *stage, proxy string) (measure, error) {
	return func(ctx context.Context) (_ sample, err error) {
		round := &stage{Config: s.Config}
		defer func() { err = errors.Join(err, round.close()) }()
		v, err := round.start(ctx, proxy)
		if err != nil {
			return sample{}, err
		}
		// The process warms up on an object that the trace does not have.
		g, err := v.cycle(replay.DefaultConcurrency, newTarget(v.origin.URL, "ready", kib)).dial(ctx)
		if err != nil {
			return sample{}, err
		}
		err = g.warm(ctx)
		if g.close(); err != nil {
			return sample{}, err
		}
		return v.meter.sample(func() (tally, error) { return v.replay(ctx, s.Config) })
	}, nil
}

func (v *server) replay(ctx context.Context, cfg Config) (tally, error) {
	proxies, err := replay.NewProxies(v.addr)
	if err != nil {
		return tally{}, err
	}
	ctx, cancel := context.WithTimeout(ctx, traceLimit)
	defer cancel()
	r, err := replay.Run(ctx, replay.Config{Trace: cfg.Trace, Origin: v.origin.URL, Proxies: proxies})
	if err := errors.Join(err, r.Err()); err != nil {
		return tally{}, err
	}
	if r.OriginFetches < int64(r.URLs) {
		return tally{}, fmt.Errorf("%w: the origin saw %d requests for %d URLs", errNotMiss, r.OriginFetches, r.URLs)
	}
	return tally{
		requests: int64(r.Requests), bytes: r.Bytes, fetches: r.OriginFetches,
		elapsed: time.Duration(r.Seconds * float64(time.Second)), latency: r.Latency,
	}, v.meter.settle(ctx)
}
