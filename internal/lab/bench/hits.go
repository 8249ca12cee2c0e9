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

// allApproved wants the origin to have been asked each time, and to have sent no body.
func (t tally) allApproved() error {
	if t.fetchedBytes != 0 {
		return fmt.Errorf("%w: the origin sent %d bytes", errNotHit, t.fetchedBytes)
	}
	return t.allMisses()
}

// hits asks over and over for objects that the proxy holds.
func hits(objects int, size int64, connections int, changes ...func(*load)) trial {
	return func(ctx context.Context, s *stage, proxy string) (measure, error) {
		v, err := s.start(ctx, proxy)
		if err != nil {
			return nil, err
		}
		targets := make([]*target, objects)
		for i := range targets {
			targets[i] = newTarget(v.origin.URL, fmt.Sprint("hit-", i), size)
		}
		l := v.cycle(connections, targets...)
		for _, change := range changes {
			change(&l)
		}
		return v.steady(l, s.Duration, tally.allHits), v.store(ctx, targets...)
	}
}

func overHTTP2(l *load)    { l.http2 = true }
func reconnecting(l *load) { l.reconnect = true }
func resuming(l *load)     { l.resume = true }

// approvedHits asks with credentials for an object that the origin must approve each time.
func approvedHits(ctx context.Context, s *stage, proxy string) (measure, error) {
	v, err := s.start(ctx, proxy)
	if err != nil {
		return nil, err
	}
	t := newTarget(v.origin.URL, "approved", kib)
	t.request = append(t.request[:len(t.request)-len("\r\n")], "Authorization: Bearer bench\r\n\r\n"...)
	_, err = v.once(ctx, "", t)
	return v.steady(v.cycle(connections, t), s.Duration, tally.allApproved), err
}

func (v *server) load(connections int, targets func(n int) *target) load {
	return load{proxy: v.addr, origin: v.origin, tunnel: v.intercepts, connections: connections, targets: targets}
}

// cycle is a load that never runs out.
func (v *server) cycle(connections int, targets ...*target) load {
	return v.load(connections, func(n int) *target { return targets[n%len(targets)] })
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
	l := v.load(min(len(targets), connections), func(n int) *target {
		if n >= len(targets) {
			return nil
		}
		return targets[n]
	})
	l.mark = mark
	g, err := l.dial(ctx)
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
