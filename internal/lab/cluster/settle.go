package cluster

import (
	"context"
	"errors"
	"fmt"
	"math"
	"time"

	"github.com/pcache/pcache/internal/lab/replay"
)

// settlePoll is how long the nodes' peer counts must stand still. It is longer by pollPerNode for each node, so that asking is no load.
const settlePoll, pollPerNode = 500 * time.Millisecond, 5 * time.Millisecond

// ErrUnsettled means that the nodes still disagreed when the time ran out.
var ErrUnsettled = errors.New("the cluster has not settled")

// Settle waits until no live node's count of peers is changing, and each
// estimates the cluster's size as the number of live nodes.
func (c *Cluster) Settle(ctx context.Context) error {
	deadline := time.Now().Add(c.cfg.SettleTimeout)
	var before []Status
	for {
		now, doubt := gather(ctx, c.Live(), (*Node).Status)
		if err := c.Err(); err != nil {
			return err
		}
		if doubt == nil {
			doubt = unsettled(before, now)
		}
		if doubt == nil {
			return nil
		}
		if ctx.Err() == nil && time.Now().After(deadline) {
			return fmt.Errorf("%w after %v: %w", ErrUnsettled, c.cfg.SettleTimeout, doubt)
		}
		if err := replay.Sleep(ctx, settlePoll+time.Duration(len(now))*pollPerNode); err != nil {
			return err
		}
		before = now
	}
}

// unsettled compares two polls of the same nodes, and says what is still amiss.
func unsettled(before, now []Status) error {
	low, high := math.Inf(1), math.Inf(-1)
	changing := 0
	for i, status := range now {
		size := math.Round(status.ClusterSize)
		low, high = min(low, size), max(high, size)
		if len(before) != len(now) || before[i].Peers != status.Peers {
			changing++
		}
	}
	n := float64(len(now))
	switch {
	case low < n || high > n:
		return fmt.Errorf("its %d nodes estimate their number at %.0f to %.0f", len(now), low, high)
	case changing > 0:
		return fmt.Errorf("%d of its %d nodes are still finding peers", changing, len(now))
	}
	return nil
}
