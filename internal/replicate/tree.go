package replicate

import (
	"context"
	"slices"
	"sync"

	"github.com/pcache/pcache/internal/dht"
	"github.com/pcache/pcache/internal/keyspace"
	"github.com/pcache/pcache/internal/peer"
	"github.com/pcache/pcache/internal/route"
	"github.com/pcache/pcache/internal/timing"
)

// delegateTries is how many members of a bucket are tried for one lease.
const delegateTries = 2

// spread hands each lease to one delegate in every bucket, at or beyond the
// message's depth, that has an acceleration node. It returns what each lease's
// subtrees have answered. The work follows the replicas, not the requests.
func (l *Loop) spread(ctx context.Context, message *peer.Leases) []uint32 {
	counts := make([]uint32, len(message.Leases))
	all := make([]int, len(message.Leases))
	for i := range all {
		all[i] = i
	}
	var mu sync.Mutex
	var branches sync.WaitGroup
	var send func(bucket int, members []dht.Contact, indices []int, tries int)
	send = func(bucket int, members []dht.Contact, indices []int, tries int) {
		for member, share := range assign(members, message, indices, l.router.Live) {
			onward := peer.Leases{Depth: uint8(bucket + 1), Term: message.Term, Home: message.Home, AroundHome: message.AroundHome}
			for _, i := range share {
				onward.Leases = append(onward.Leases, message.Leases[i])
			}
			branches.Go(func() {
				reply, err := route.Ask(ctx, l.router, members[member], &onward, timing.ControlAnswer)
				if err != nil || len(reply.Counts) != len(share) {
					if tries > 1 && ctx.Err() == nil {
						send(bucket, slices.Delete(slices.Clone(members), member, member+1), share, tries-1)
					}
					return
				}
				mu.Lock()
				defer mu.Unlock()
				for at, i := range share {
					counts[i] += reply.Counts[at]
				}
			})
		}
	}
	view := l.router.View()
	if message.AroundHome { // only holders can be delegates
		view = l.router.Holders()
	}
	for bucket, members := range &view.Buckets {
		if bucket >= int(message.Depth) && len(members) > 0 {
			send(bucket, members, all, delegateTries)
		}
	}
	branches.Wait()
	return counts
}

// assign groups leases by the first member that is to hold the entry, or
// failing that, to give it up.
func assign(members []dht.Contact, message *peer.Leases, indices []int, live func(dht.ID) bool) map[int][]int {
	shares := map[int][]int{}
	for _, i := range indices {
		lease := &message.Leases[i]
		centre := message.Centre(lease)
		for _, radius := range [...]keyspace.Distance{lease.Radius, lease.Reach} {
			if member := slices.IndexFunc(members, func(p dht.Contact) bool { return centre.Distance(p.Key) <= radius && live(p.ID) }); member >= 0 {
				shares[member] = append(shares[member], i)
				break
			}
		}
	}
	return shares
}
