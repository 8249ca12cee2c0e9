package inventory

import (
	"context"
	"math"
	"slices"

	"github.com/pcache/pcache/internal/blob"
	"github.com/pcache/pcache/internal/entry"
	"github.com/pcache/pcache/internal/peer"
	"github.com/pcache/pcache/internal/placement"
	"github.com/pcache/pcache/internal/route"
)

// Member is a node, with a nil Description if it has not answered.
type Member struct {
	*placement.Member
	Description *peer.Description
}

// Members returns a page of the members, and of those that have left lately, from a position in the key space on.
// next is where the next page starts, or zero after the last.
func (v *Inventory) Members(ctx context.Context, from uint64, limit int) (members []Member, next uint64) {
	expected := slices.DeleteFunc(v.router.Expected(), func(m *placement.Member) bool { return m.Key.Prefix() < from })
	q := &peer.Describe{From: from, Through: math.MaxUint64}
	if len(expected) > limit {
		expected, q.Through = expected[:limit], expected[limit-1].Key.Prefix()
	}
	described := map[uint64]*peer.Description{}
	for _, d := range v.describe(ctx, peer.Asker{}, q).Descriptions {
		described[d.Position] = &d
	}
	for _, m := range expected {
		members = append(members, Member{m, described[m.Key.Prefix()]})
	}
	return members, q.Through + 1
}

func (v *Inventory) describe(ctx context.Context, _ peer.Asker, q *peer.Describe) *peer.DescribeReply {
	total := &peer.DescribeReply{}
	onward := func(depth uint8) peer.Question[*peer.DescribeReply] {
		return &peer.Describe{Depth: depth, From: q.From, Through: q.Through}
	}
	for _, subtree := range route.Broadcast(ctx, v.router, q.Depth, onward) {
		total.Descriptions = append(total.Descriptions, subtree.Descriptions...)
	}
	if position := v.router.Self().Key.Prefix(); q.From <= position && position <= q.Through {
		own := peer.Description{
			Position: position, Name: v.cfg.Name, Release: v.cfg.Release, PinnedBytes: v.cfg.Holdings.Entries.Blobs.PinnedBytes(),
			ServedBytes: v.cfg.Meter.Totals(0, false).Bytes(), SharedBytes: v.cfg.Meter.SharedBytes(),
		}
		v.cfg.Holdings.Entries.Blobs.Each(func(held blob.Held) {
			if own.HeldBytes += held.Bytes; !entry.IsPiece(held.ID) && !entry.IsName(held.ID) {
				own.Objects++
			}
		})
		total.Descriptions = append(total.Descriptions, own)
	}
	return total
}
