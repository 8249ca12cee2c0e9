package bench

import (
	"context"
	"errors"
	"fmt"

	"github.com/pcache/pcache/internal/lab/origin"
)

// fromPeer is the part of Cache-Status that tells a peer hit.
const fromPeer = "; hit; source=peer"

// peerHits asks one node for what another holds. Each connection has an object
// of its own, so that no two requests can share a transfer.
func peerHits(size int64, connections int) trial {
	return func(ctx context.Context, s *stage, _ string) (measure, error) {
		nodes, both, err := s.startPair(ctx, "--keep-local=false", "--policy", "off")
		if err != nil {
			return nil, err
		}
		v := &server{addr: nodes[0].Proxy, meter: both, intercepts: s.secure != nil}
		if v.origin, err = s.startOrigin(0); err != nil {
			return nil, err
		}
		targets, err := v.storeRemote(ctx, connections, size)
		l := v.cycle(connections, targets...)
		l.mark = fromPeer
		return v.steady(l, s.Duration, tally.allHits), err
	}
}

// storeRemote tries names until it has n whose home is the other node.
func (v *server) storeRemote(ctx context.Context, n int, size int64) (remote []*target, _ error) {
	tries := 4*n + 30 // half of all names will do
	for i := range tries {
		t := newTarget(v.origin.URL, fmt.Sprint(origin.WeakPrefix, i), size) // the asker would keep pieces for a while, and not ask again
		if err := v.store(ctx, t); err != nil {
			return nil, err
		}
		if _, err := v.once(ctx, fromPeer, t); errors.Is(err, errUnmarked) {
			continue
		} else if err != nil {
			return nil, err
		}
		if remote = append(remote, t); len(remote) == n {
			return remote, nil
		}
	}
	return nil, fmt.Errorf("only %d of %d objects came from the other node", len(remote), tries)
}
