package dht

import (
	"context"
	"math/rand/v2"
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
	crowdedRefresh = time.Minute
	lookupTimeout  = time.Minute
	// maxOwnLookups bounds how often one refresh looks for neighbours while
	// new ones keep appearing.
	maxOwnLookups = 2
	// maxIntroductions is how many of a stranger's contacts are dialled.
	maxIntroductions = 3
)

// keepFresh fills the table when it gets its first member, and then keeps it full.
func (o *instance) keepFresh() {
	wait := lastRefresh
	for {
		// Only routing's needs are urgent. Full buckets can wait.
		want := BucketSize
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
		wait = min(max(wait*refreshGrowth, firstRefresh, min(refreshGrowth*time.Since(began), crowdedRefresh)), lastRefresh)
	}
}

// refresh looks up the node's own id, then fills each bucket with fewer than
// want members. It reports whether every lookup was answered.
func (o *instance) refresh(want int) bool {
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
	want = min(want, o.table.worthFilling())
	buckets := o.table.bucketsBelow(want)
	o.mu.Unlock()
	for _, bucket := range buckets {
		// This fails only for buckets that no real cluster reaches.
		target, err := o.kad.RoutingTable().GenRandPeerID(uint(bucket))
		if err == nil && !o.fill(bucket, target, want) && !o.lookup(target) {
			return false
		}
	}
	return true
}

// fill asks one member of a bucket for others, and dials as many as are missing.
// A lookup would ask twenty, and leave a connection to each. It reports whether the member answered.
func (o *instance) fill(bucket int, target peer.ID, want int) bool {
	self := o.id.Key()
	outside := func(c Contact) bool { return self.Bucket(c.Key) != bucket }
	members := slices.DeleteFunc(slices.Clone(o.Peers()), outside)
	if len(members) == 0 {
		return false
	}
	named, err := o.askNearest(members[rand.N(len(members))].ID, target)
	for _, other := range slices.DeleteFunc(named, outside) {
		o.mu.Lock()
		missing := o.table.sizes[bucket] < want && o.table.members[other.ID] == nil && o.absent[other.ID] == nil
		o.mu.Unlock()
		if missing {
			ctx, cancel := context.WithTimeout(o.ctx, queryPatience)
			_, _ = o.connect(ctx, other) // the next one may do
			cancel()
		}
	}
	return err == nil
}

// askNearest returns the others that a member knows nearest to target.
func (o *instance) askNearest(member ID, target peer.ID) (named []Contact, _ error) {
	answer, err := kadSender{overlay: o}.SendRequest(o.ctx, peer.ID(member), pb.NewMessage(pb.Message_FIND_NODE, []byte(target), 0))
	if err != nil {
		return nil, err
	}
	for _, info := range pb.PBPeersToPeerInfos(answer.GetCloserPeers()) {
		if ID(info.ID) != o.id && len(named) < BucketSize {
			named = append(named, contactAt(ID(info.ID), fromMultiaddrs(info.Addrs)...))
		}
	}
	return named, nil
}

func (o *instance) neighbours() []Contact {
	peers := o.Peers()
	return peers[:min(len(peers), BucketSize)]
}

// lookup connects to the nodes nearest to target, which puts each side in the
// other's table if it has a place there.
func (o *instance) lookup(target peer.ID) bool {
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
func (o *instance) greet(c Contact) {
	if _, err := o.connect(o.ctx, c); err != nil {
		return
	}
	named, _ := o.askNearest(c.ID, peer.ID(o.id)) // the next refresh makes up for a failure
	dialled := 0
	for _, other := range named {
		o.mu.Lock()
		needed := o.table.members[other.ID] == nil && o.table.needs(other.Key)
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
