package inventory

import (
	"context"

	"github.com/pcache/pcache/internal/journal"
	"github.com/pcache/pcache/internal/peer"
	"github.com/pcache/pcache/internal/placement"
	"github.com/pcache/pcache/internal/route"
)

// trafficRows is how many names of each table a subtree reports.
const trafficRows = 100

// Traffic returns the totals of all the members' clients. private names this node's private origins too.
func (v *Inventory) Traffic(ctx context.Context, private bool) (_ journal.Totals, missing []*placement.Member) {
	total := v.sum(ctx, &peer.SumTraffic{}, v.cfg.Meter.Totals(trafficRows, private))
	return total.Totals, v.router.Missing(total.Nodes)
}

func (v *Inventory) sum(ctx context.Context, q *peer.SumTraffic, own journal.Totals) *peer.TrafficReply {
	total := &peer.TrafficReply{Census: v.census(), Totals: own}
	onward := func(depth uint8) peer.Question[*peer.TrafficReply] { return &peer.SumTraffic{Depth: depth} }
	for _, subtree := range route.Broadcast(ctx, v.router, q.Depth, onward) {
		total.Nodes = append(total.Nodes, subtree.Nodes...)
		total.Totals.Add(&subtree.Totals, trafficRows)
	}
	return total
}
