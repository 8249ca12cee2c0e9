package replicate

import (
	"context"
	"errors"
	"sync"
	"time"

	"github.com/pcache/pcache/internal/blob"
	"github.com/pcache/pcache/internal/dht"
	"github.com/pcache/pcache/internal/entry"
	"github.com/pcache/pcache/internal/holding"
	"github.com/pcache/pcache/internal/keyspace"
	"github.com/pcache/pcache/internal/peer"
	"github.com/pcache/pcache/internal/popularity"
	"github.com/pcache/pcache/internal/timing"
)

const (
	// maxPulls is how many replicas a node downloads at once.
	maxPulls = 8
	// maxTerm bounds the term that a peer can set.
	maxTerm = 24 * time.Hour
	// retakeIntervals is how long a replica that found no room, or was evicted, is not taken again.
	retakeIntervals = popularity.Window
)

// lease is this node's duty to hold a replica.
type lease struct {
	until    time.Time
	centre   keyspace.Key
	radius   keyspace.Distance
	rate     float64
	answered uint32
	// taken is the last version downloaded or refused, at takenAt.
	taken   uint64
	takenAt time.Time
	pulling bool
}

// answerLeases plays an acceleration node's part: it gets the entries, passes
// the leases on, and returns its own counts with those of its subtrees.
func (l *Loop) answerLeases(ctx context.Context, parent peer.Asker, message *peer.Leases) *peer.LeasesReply {
	sources := []dht.Contact{l.router.Contact(parent.ID)}
	if home, err := message.Home.Check(); err == nil && home.ID != parent.ID {
		sources = append(sources, home)
	}
	answered := make([]uint32, len(message.Leases))
	standing := make([]*lease, len(message.Leases))
	for i := range message.Leases {
		standing[i], answered[i] = l.renew(&message.Leases[i], message.Centre(&message.Leases[i]), min(message.Term, maxTerm))
	}
	// What finds no place for its download soon is left to the next interval, so that the subtree's leases do not lapse.
	queueing, cancel := context.WithTimeout(ctx, l.cfg.Interval/2)
	defer cancel()
	var pulls sync.WaitGroup
	for i, held := range standing {
		if held == nil {
			continue
		}
		granted := &message.Leases[i]
		id := granted.ID
		switch e := l.entries.Get(id); {
		case e != nil && !l.cfg.Holdings.Shareable(e.Head):
		case e != nil && e.Version >= granted.Version:
			l.cfg.Holdings.Keep(id, blob.Spare)
			l.cfg.Holdings.Demote(id)
			if e.Version > granted.Version {
				pulls.Go(func() { l.cfg.Cluster.HandOver(e) })
			}
		case l.beginPull(queueing, held, granted.Version):
			begun := make(chan struct{})
			go l.pull(ctx, sources, granted, held, begun)
			pulls.Go(func() { <-begun })
		}
	}
	// Its delegates read from this node, while it is still downloading if need be.
	pulls.Wait()
	counts := l.spread(ctx, message)
	for i := range counts {
		counts[i] += answered[i]
	}
	return &peer.LeasesReply{Counts: counts}
}

// renew extends or ends a lease. It returns the lease if it stands, and the requests answered under it.
func (l *Loop) renew(granted *peer.Lease, centre keyspace.Key, term time.Duration) (held *lease, answered uint32) {
	id := granted.ID
	stands := l.cfg.Policy != Off && l.router.Roster().Holds() && centre.Distance(l.router.Self().Key) <= granted.Radius
	l.mu.Lock()
	if held = l.leases[id]; held != nil {
		answered, held.answered = held.answered+l.demand.Take(id).Requests, 0
	} else if stands && len(l.leases) < holding.MaxTracked {
		held = &lease{}
		l.leases[id] = held
	}
	if !stands {
		delete(l.leases, id)
	} else if held != nil {
		held.until, held.centre, held.radius = time.Now().Add(term), centre, granted.Radius
		if granted.Rate >= 0 { // false for NaN too
			held.rate = min(float64(granted.Rate), 1e9)
		}
	}
	l.announce(id)
	l.mu.Unlock()
	if held != nil && !stands {
		l.cfg.Holdings.Demote(id)
		return nil, answered
	}
	return held, answered
}

// beginPull takes a place for a download, unless it would be in vain.
func (l *Loop) beginPull(ctx context.Context, held *lease, version uint64) bool {
	select {
	case l.pulls <- struct{}{}:
	case <-ctx.Done():
		return false
	}
	l.mu.Lock()
	defer l.mu.Unlock()
	if held.pulling || held.taken >= version && time.Since(held.takenAt) < retakeIntervals*l.cfg.Interval {
		<-l.pulls
		return false
	}
	held.pulling = true
	return true
}

// pull downloads a replica from the first source that has it. It closes begun once others can read it here.
func (l *Loop) pull(ctx context.Context, sources []dht.Contact, granted *peer.Lease, held *lease, begun chan<- struct{}) {
	id := granted.ID
	var e *entry.Entry
	var err error
	for _, source := range sources {
		e, err = l.cfg.Transfers.Pull(ctx, source, id, peer.ForReplica, timing.ControlAnswer)
		if err == nil && e.Version >= granted.Version || errors.Is(err, blob.ErrNoRoom) {
			break
		}
	}
	l.mu.Lock()
	held.pulling = false
	ended := l.leases[id] == nil
	l.mu.Unlock()
	close(begun)
	if ended {
		l.cfg.Holdings.Demote(id)
	}
	version := granted.Version
	if err == nil {
		version, err = e.Version, e.Blob.Wait(l.lifetime)
	}
	if err == nil || errors.Is(err, blob.ErrNoRoom) {
		l.mu.Lock()
		held.taken, held.takenAt = version, time.Now()
		l.mu.Unlock()
	}
	<-l.pulls
}

// expireLeases ends the leases that were not renewed. Where this node has become the home, it takes over
// the entry's popularity instead. Where another has, that one is offered the entry, as the old home may be gone.
func (l *Loop) expireLeases() {
	var lapsed, orphaned, inherited []entry.ID
	now := time.Now()
	l.mu.Lock()
	for id, held := range l.leases {
		switch home := l.router.Home(id.Key, nil); {
		case home.ID == l.router.Self().ID:
			if t := l.track(id); t != nil && t.rate.PerInterval() < held.rate {
				t.rate = popularity.Inherit(held.rate)
			}
			inherited = append(inherited, id)
		case now.Before(held.until):
			continue
		case home.Key != held.centre:
			orphaned = append(orphaned, id)
		default:
			lapsed = append(lapsed, id)
		}
		delete(l.leases, id)
		l.announce(id)
	}
	l.mu.Unlock()
	for _, id := range lapsed {
		l.cfg.Holdings.Demote(id)
	}
	for _, id := range inherited {
		l.cfg.Holdings.Keep(id, blob.Primary)
	}
	go l.handOver(orphaned)
}

func (l *Loop) handOver(ids []entry.ID) {
	for _, id := range ids {
		if e := l.entries.Get(id); e != nil && l.lifetime.Err() == nil && l.cfg.Cluster.HandOver(e) {
			l.cfg.Holdings.Demote(id)
		}
	}
}
