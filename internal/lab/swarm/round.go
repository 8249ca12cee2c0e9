package swarm

import (
	"context"
	"errors"
	"fmt"
	"sync"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/pcache/pcache/internal/lab/origin"
	"github.com/pcache/pcache/internal/lab/replay"
)

// errLeftBehind cancels the slow hosts' downloads, and is no failure.
var errLeftBehind = errors.New("the fast hosts have finished")

// round brings one file to the hosts, and returns each one's download.
func round(ctx context.Context, cfg Config, s system, hosts []machine, file origin.Object) ([]Download, error) {
	fetch := func(ctx context.Context, host machine) (Download, error) {
		d, err := timed(ctx, cfg.Timeout, func(ctx context.Context, m *meter) error { return s.fetch(ctx, host, file, m) })
		if err != nil {
			return d, fmt.Errorf("%s: %w", host.name, err)
		}
		return d, nil
	}
	if err := s.publish(ctx, file); err != nil {
		return nil, err
	}
	if cfg.Warm {
		if _, err := fetch(ctx, hosts[0]); err != nil {
			return nil, fmt.Errorf("the earlier download: %w", err)
		}
		if err := replay.Sleep(ctx, cfg.WarmPause); err != nil {
			return nil, err
		}
	}

	downloads := make([]Download, len(hosts))
	all, fastCtx := errgroup.WithContext(ctx)
	slowCtx, cancelSlow := context.WithCancelCause(fastCtx)
	defer cancelSlow(nil)
	var fast sync.WaitGroup
	for i, host := range hosts {
		if host.slow {
			all.Go(func() (err error) {
				downloads[i], err = fetch(slowCtx, host)
				return err
			})
			continue
		}
		fast.Add(1)
		all.Go(func() (err error) {
			defer fast.Done()
			if err = replay.Sleep(fastCtx, cfg.HeadStart); err == nil {
				downloads[i], err = fetch(fastCtx, host)
			}
			return err
		})
	}
	if fast.Wait(); !cfg.WaitSlow {
		cancelSlow(errLeftBehind)
	}
	if err := all.Wait(); err != nil {
		return nil, err
	}
	return downloads, s.retire(ctx, file)
}

// timed measures one download.
func timed(ctx context.Context, timeout time.Duration, fetch func(context.Context, *meter) error) (Download, error) {
	limited, cancel := context.WithTimeout(ctx, timeout)
	defer cancel()
	m := newMeter(time.Now())
	err := fetch(limited, m)
	cancelled := false
	switch cause := context.Cause(limited); {
	case err == nil || cause == nil || errors.Is(err, origin.ErrWrong):
	case errors.Is(cause, errLeftBehind):
		m.add(time.Now(), 0) // the last wait may be the longest
		cancelled, err = true, nil
	case errors.Is(cause, context.DeadlineExceeded):
		err = fmt.Errorf("only %d bytes came within the timeout of %v", m.bytes, timeout)
	default:
		err = limited.Err()
	}
	return Download{Seconds: m.seconds(), StallSeconds: m.stall.Seconds(), Bytes: m.bytes, Cancelled: cancelled}, err
}
