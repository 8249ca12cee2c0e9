package bench

import (
	"context"
	"fmt"
	"time"
)

// auditEvery is prime, so that the misses asked for again come from every connection.
const auditEvery = 61

// misses asks for ever new objects.
func misses(ctx context.Context, s *stage, proxy string) (measure, error) {
	v, err := s.start(ctx, proxy)
	round := 0
	return func(ctx context.Context) (sample, error) {
		round++
		return v.miss(ctx, round, s.Duration)
	}, err
}

func (v *server) miss(ctx context.Context, round int, d time.Duration) (sample, error) {
	var audit []*target
	g, err := v.load(connections, func(n int) *target {
		t := newTarget(v.origin.URL, fmt.Sprintf("miss-%d-%d", round, n), kib)
		if n%auditEvery == 0 {
			audit = append(audit, t)
		}
		return t
	}).dial(ctx)
	if err != nil {
		return sample{}, err
	}
	defer g.close()

	// The warm-up settles too, or its writes would be charged to the measurement.
	settled := func(d time.Duration) (tally, error) {
		t, err := g.run(ctx, d)
		if err != nil {
			return t, err
		}
		if err := t.allMisses(); err != nil {
			return t, err
		}
		return t, v.meter.settle(ctx)
	}
	if _, err := settled(warmUp); err != nil {
		return sample{}, err
	}
	s, err := v.meter.sample(func() (tally, error) { return settled(d) })
	if err != nil {
		return sample{}, err
	}
	again, err := v.once(ctx, "", audit...)
	if err == nil && again.fetches > 0 {
		err = fmt.Errorf("%d of a sample of %d misses were not stored", again.fetches, again.requests)
	}
	return s, err
}
