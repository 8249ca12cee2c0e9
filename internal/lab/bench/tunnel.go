package bench

import (
	"context"
	"strings"
)

// tunnelSize makes requests rare, yet lets those in flight end soon after a round.
const tunnelSize = 8 * mib

// tunnels downloads from the origin through CONNECT.
func tunnels(ctx context.Context, s *stage, proxy string) (measure, error) {
	v, err := s.start(ctx, proxy)
	if err != nil {
		return nil, err
	}
	base := v.origin.URL
	t := newTarget(base, "bulk", tunnelSize)
	t.request = get(strings.TrimPrefix(t.url, base), base)
	l := v.cycle(connections, t)
	l.tunnel = true
	return v.steady(l, s.Duration, tally.allMisses), nil
}
