package dht

import (
	"context"
	"slices"
	"time"

	pb "github.com/libp2p/go-libp2p-kad-dht/pb"
	"github.com/libp2p/go-libp2p/core/peer"
)

const (
	// After a join the wait between refreshes starts at firstRefresh, and grows
	// by refreshGrowth up to lastRefresh.
	firstRefresh  = 3 * time.Second
	refreshGrowth = 4
	lastRefresh   = 10 * time.Minute
	// crowdedRefresh is the most that slowness puts off the next refresh.
	crowdedRefresh = 30 * time.Second
	lookupTimeout  = time.Minute
	// maxOwnLookups bounds how often one refresh looks for neighbours while
	// new ones keep appearing.
	maxOwnLookups = 4
	// maxIntroductions is how many of a stranger's contacts are dialled.
	maxIntroductions = 3
)

// keepFresh fills the table when it gets its first member, and then keeps it full.
func (o *Overlay) keepFresh() {
	wait := lastRefresh
	for {
		// Only routing's needs are urgent. Full buckets save hops, and can wait.
		want := bucketSize
		select {
		case <-o.ctx.Done():
			return
		case <-o.seeded:
			want, wait = sparseBucket, 0
		case <-o.stale:
			// Many members hear the same news at once, and more may follow.
			if !sleep(o.ctx, jitter(firstRefresh), o.seeded) {
				return
			}
			wait = min(wait, firstRefresh)
		case <-time.After(jitter(wait)):
		}
		drain(o.stale)
		if len(o.Peers()) == 0 {
			wait = firstRefresh
			continue
		}
		began := time.Now()
		if !o.refresh(want) {
			wait = 0
		} else if !o.joined.Swap(true) {
			o.log.Info("joined the cluster", "peers", len(o.Peers()))
		}
		// A slow refresh means a crowded join, which follow-ups would prolong.
		wait = min(max(wait*refreshGrowth, firstRefresh, min(time.Since(began), crowdedRefresh)), lastRefresh)
	}
}

// refresh looks up the node's own id, then a key in each bucket with fewer
// than want members. It reports whether every lookup was answered.
func (o *Overlay) refresh(want int) bool {
	for range maxOwnLookups {
		before := o.neighbours()
		if !o.lookup(peer.ID(o.id)) {
			return false
		}
		if slices.EqualFunc(before, o.neighbours(), Contact.equal) {
			break
		}
	}
	o.mu.Lock()
	buckets := o.table.bucketsBelow(want)
	o.mu.Unlock()
	for _, bucket := range buckets {
		// This fails only for buckets that no real cluster reaches.
		target, err := o.kad.RoutingTable().GenRandPeerID(uint(bucket))
		if err == nil && !o.lookup(target) {
			return false
		}
	}
	return true
}

func (o *Overlay) neighbours() []Contact {
	peers := o.Peers()
	return peers[:min(len(peers), bucketSize)]
}

// lookup connects to the nodes nearest to target, which puts each side in the
// other's table if it has a place there.
func (o *Overlay) lookup(target peer.ID) bool {
	ctx, cancel := context.WithTimeout(o.ctx, lookupTimeout)
	defer cancel()
	found, err := o.kad.GetClosestPeers(ctx, string(target))
	o.mu.Lock()
	defer o.mu.Unlock()
	o.table.repair()
	return err == nil && len(found) > 0
}

// greet asks a node that may come from the other side of a partition whom it
// knows near this one. A lookup would pass it by unless it is near itself.
func (o *Overlay) greet(c Contact) {
	if _, err := o.connect(o.ctx, c); err != nil {
		return
	}
	query := pb.NewMessage(pb.Message_FIND_NODE, []byte(o.id), 0)
	answer, err := kadSender{overlay: o}.SendRequest(o.ctx, peer.ID(c.ID), query)
	if err != nil {
		return
	}
	dialled := 0
	for _, info := range pb.PBPeersToPeerInfos(answer.GetCloserPeers()) {
		other := contactAt(ID(info.ID), fromMultiaddrs(info.Addrs)...)
		o.mu.Lock()
		needed := other.ID != o.id && o.table.members[other.ID] == nil && o.table.needs(other.Key)
		o.mu.Unlock()
		if !needed {
			continue
		}
		if _, err := o.connect(o.ctx, other); err == nil {
			signal(o.stale)
		}
		if dialled++; dialled == maxIntroductions {
			return
		}
	}
}
