// Package inventory gathers what an operator wants to see of the whole cluster: its objects, its members and its traffic.
// Each answer is one broadcast, whose replies are merged on their way back.
package inventory

import (
	"context"
	"sync/atomic"

	"github.com/pcache/pcache/internal/holding"
	"github.com/pcache/pcache/internal/journal"
	"github.com/pcache/pcache/internal/peer"
	"github.com/pcache/pcache/internal/piece"
	"github.com/pcache/pcache/internal/route"
)

// Config is what an Inventory needs.
type Config struct {
	Holdings *holding.Holdings
	Pieces   *piece.Swarm
	Meter    *journal.Meter
	// Name and Release are this node's.
	Name, Release string
}

// Inventory is safe for concurrent use.
type Inventory struct {
	cfg    Config
	router *route.Router
	// ShareHosts lets other nodes see the hosts of this node's uncached traffic.
	ShareHosts atomic.Bool
}

// New returns an Inventory, and has it answer peers.
func New(cfg Config) *Inventory {
	v := &Inventory{cfg: cfg, router: cfg.Holdings.Router}
	peer.Answer(v.router.Server, func(ctx context.Context, _ peer.Asker, q *peer.ListObjects) *peer.ObjectsReply {
		return v.list(ctx, q, false)
	})
	peer.Answer(v.router.Server, v.describe)
	peer.Answer(v.router.Server, func(ctx context.Context, _ peer.Asker, q *peer.SumTraffic) *peer.TrafficReply {
		own := v.cfg.Meter.Totals(trafficRows, false)
		if !v.ShareHosts.Load() {
			own.Uncached = nil
		}
		return v.sum(ctx, q, own)
	})
	return v
}

func (v *Inventory) census() peer.Census {
	return peer.Census{Nodes: peer.NodesOf(v.router.Self().Key)}
}
