package bench

import (
	"context"
	"errors"
	"fmt"
	"time"
)

const (
	// A proxy gets storeTries, storePause apart, to finish storing an object.
	storeTries = 20
	storePause = 50 * time.Millisecond
)

var (
	errNotHit  = errors.New("hits were not hits")
	errNotMiss = errors.New("misses were not misses")
)

func (t tally) allHits() error {
	if t.fetches != 0 {
		return fmt.Errorf("%w: the origin saw %d of %d requests", errNotHit, t.fetches, t.requests)
	}
	return nil
}

func (t tally) allMisses() error {
	if t.fetches != t.requests {
		return fmt.Errorf("%w: the origin saw %d requests for %d", errNotMiss, t.fetches, t.requests)
	}
	return nil
}

// hits asks over and over for objects that the proxy holds.
func hits(objects int, size int64, connections int) trial {
	return func(ctx context.Context, s *stage, proxy string) (measure, error) {
		v, err := s.start(ctx, proxy)
		if err != nil {
			return nil, err
		}
		targets := make([]*target, objects)
		for i := range targets {
			targets[i] = newTarget(v.origin.URL, fmt.Sprint("hit-", i), size)
		}
		return v.steady(v.cycle(connections, targets...), s.Duration, tally.allHits), v.store(ctx, targets...)
	}
}

// cycle is a load that never runs out.
func (v *server) cycle(connections int, targets ...*target) load {
	return load{proxy: v.addr, origin: v.origin, connections: connections, targets: func(n int) *target { return targets[n%len(targets)] }}
}

// steady measures a load that leaves the proxy as it found it.
func (v *server) steady(l load, d time.Duration, check func(tally) error) measure {
	return func(ctx context.Context) (sample, error) {
		g, err := l.dial(ctx)
		if err != nil {
			return sample{}, err
		}
		defer g.close()
		if err := g.warm(ctx); err != nil {
			return sample{}, err
		}
		s, err := v.meter.sample(func() (tally, error) { return g.run(ctx, d) })
		if err != nil {
			return sample{}, err
		}
		return s, check(s.tally)
	}
}

// once asks for each target one time.
func (v *server) once(ctx context.Context, mark string, targets ...*target) (tally, error) {
	g, err := load{proxy: v.addr, origin: v.origin, connections: min(len(targets), connections), mark: mark, targets: func(n int) *target {
		if n >= len(targets) {
			return nil
		}
		return targets[n]
	}}.dial(ctx)
	if err != nil {
		return tally{}, err
	}
	defer g.close()
	t, err := g.run(ctx, patience)
	if err == nil && t.requests < int64(len(targets)) {
		err = fmt.Errorf("only %d of %d requests were made in %v", t.requests, len(targets), patience)
	}
	return t, err
}

// store asks for the targets until the proxy holds them all.
func (v *server) store(ctx context.Context, targets ...*target) error {
	for try := 1; ; try++ {
		t, err := v.once(ctx, "", targets...)
		if err != nil {
			return err
		}
		if err := t.allHits(); err == nil || try == storeTries {
			return err
		}
		if err := sleep(ctx, storePause); err != nil {
			return err
		}
	}
}
