// Package bench measures pcached beside other caching proxies, in requests per
// CPU-second, and proves that every answer was right and came from where it should.
package bench

import (
	"context"
	"errors"
	"fmt"
	"runtime"
	"slices"
	"time"

	"github.com/pcache/pcache/internal/lab/cluster"
	"github.com/pcache/pcache/internal/lab/trace"
)

var errNotLinux = fmt.Errorf("the benchmark needs Linux, for /proc and epoll; this is %s", runtime.GOOS)

// Config describes a run. Only Pcached may be left out.
type Config struct {
	// Works and Proxies are some of WorkNames and ProxyNames.
	Works, Proxies []string
	Rounds         int
	// Duration is how long one measurement starts new requests.
	Duration time.Duration
	Trace    *trace.Trace
	// Pcached is the daemon's path, as in cluster.Config.
	Pcached string
	// Progress is told of each round as it begins.
	Progress func(work string, round int)
}

// Run does the works in turn. On an error it also returns those that it finished.
func Run(ctx context.Context, cfg Config) (results []Result, err error) {
	if runtime.GOOS != "linux" {
		return nil, errNotLinux
	}
	chosen := cfg.choose()
	if len(chosen) == 0 {
		return nil, errors.New("none of these proxies takes part in these works")
	}
	if err := checkInstalled(chosen); err != nil {
		return nil, err
	}
	if slices.Contains(cfg.Proxies, pcached) {
		if cfg.Pcached, err = cluster.FindPcached(cfg.Pcached); err != nil {
			return nil, err
		}
	}
	for _, w := range chosen {
		result, err := w.run(ctx, cfg)
		if err != nil {
			return results, fmt.Errorf("%s: %w", w.name, err)
		}
		results = append(results, result)
	}
	return results, nil
}

// choose returns the works that were asked for, with only the proxies that were.
func (cfg Config) choose() []work {
	var chosen []work
	for _, w := range works() {
		w.sides = slices.DeleteFunc(w.sides, func(s side) bool { return !slices.Contains(cfg.Proxies, s.proxy) })
		if slices.Contains(cfg.Works, w.name) && len(w.sides) > 0 {
			chosen = append(chosen, w)
		}
	}
	return chosen
}

// stage owns what one work has started.
type stage struct {
	Config
	// secure is set if the work is over HTTPS.
	secure *secureSetup
	stops  []func() error
}

func (s *stage) onClose(stop func() error) { s.stops = append(s.stops, stop) }

func (s *stage) close() (err error) {
	for _, stop := range slices.Backward(s.stops) {
		err = errors.Join(err, stop())
	}
	return err
}

// run interleaves the sides, so that a slow spell of the machine falls on all of them.
func (w work) run(ctx context.Context, cfg Config) (_ Result, err error) {
	s := &stage{Config: cfg}
	defer func() { err = errors.Join(err, s.close()) }()

	if w.secure() {
		if s.secure, err = s.newSecureSetup(); err != nil {
			return Result{}, err
		}
	}
	measures := make([]measure, len(w.sides))
	for i, side := range w.sides {
		if measures[i], err = side.prepare(ctx, s, side.proxy); err != nil {
			return Result{}, fmt.Errorf("%s: %w", side.name, err)
		}
	}
	taken := samples{}
	for round := range cfg.Rounds {
		cfg.Progress(w.name, round+1)
		for turn := range w.sides {
			i := (round + turn) % len(w.sides) // nobody is always first
			name := w.sides[i].name
			one, err := measures[i](ctx)
			if err != nil {
				return Result{}, fmt.Errorf("%s: %w", name, err)
			}
			taken[name] = append(taken[name], one)
		}
	}
	return w.result(taken), nil
}

func sleep(ctx context.Context, d time.Duration) error {
	select {
	case <-time.After(d):
	case <-ctx.Done():
	}
	return ctx.Err()
}
