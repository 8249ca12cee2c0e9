package replicate

import (
	"context"
	"errors"
	"sync"
	"time"

	"github.com/pcache/pcache/internal/dht"
	"github.com/pcache/pcache/internal/keyspace"
	"github.com/pcache/pcache/internal/peer"
	"github.com/pcache/pcache/internal/popularity"
	"github.com/pcache/pcache/internal/store"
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
	radius   keyspace.Distance
	rate     float64
	answered uint32
	// taken is the last version downloaded or refused, at takenAt.
	taken   uint64
	takenAt time.Time
	pulling bool
}

// answerLeases plays an acceleration node's part: it gets the objects, passes
// the leases on, and returns its own counts with those of its subtrees.
func (l *Loop) answerLeases(ctx context.Context, parent dht.Contact, message *peer.Leases) *peer.Reply {
	sources := []dht.Contact{parent}
	if home, err := message.Home.Check(); err == nil && home.ID != parent.ID {
		sources = append(sources, home)
	}
	answered := make([]uint32, len(message.Leases))
	standing := make([]*lease, len(message.Leases))
	for i := range message.Leases {
		standing[i], answered[i] = l.renew(&message.Leases[i], min(message.Term, maxTerm))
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
		id := store.ID(granted.Name)
		switch o := l.cfg.Store.Get(id); {
		case o != nil && !l.cfg.Cluster.Shareable(o.Meta):
		case o != nil && o.Version >= granted.Version:
			l.cfg.Store.SetRole(id, func(role store.Role) store.Role { return l.replicaRole(id, role) })
			if o.Version > granted.Version {
				pulls.Go(func() { l.cfg.Cluster.HandOver(o) })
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
	return &peer.Reply{Counts: counts}
}

// replicaRole leaves a home copy alone while this node sees none nearer.
func (l *Loop) replicaRole(id store.ID, role store.Role) store.Role {
	if role == store.Home && l.cfg.Cluster.IsHome(id.Key) {
		return role
	}
	return store.Replica
}

// renew extends or ends a lease. It returns the lease if it stands, and the requests answered under it.
func (l *Loop) renew(granted *peer.Lease, term time.Duration) (held *lease, answered uint32) {
	id := store.ID(granted.Name)
	stands := l.cfg.Policy != Off && id.Key.Distance(l.cfg.Cluster.Self().Key) <= granted.Radius
	l.mu.Lock()
	if held = l.leases[id]; held != nil {
		answered, held.answered = held.answered, 0
	} else if stands && len(l.leases) < maxTracked {
		held = &lease{}
		l.leases[id] = held
	}
	if held != nil && stands {
		held.until, held.radius = time.Now().Add(term), granted.Radius
		if granted.Rate >= 0 { // false for NaN too
			held.rate = min(float64(granted.Rate), 1e9)
		}
		l.mu.Unlock()
		return held, answered
	}
	delete(l.leases, id)
	l.mu.Unlock()
	l.cfg.Cluster.Demote(id, store.Replica)
	return nil, answered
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
	id := store.ID(granted.Name)
	var o *store.Object
	var err error
	for _, source := range sources {
		o, err = l.cfg.Cluster.Pull(ctx, source, id, store.Replica, controlPatience)
		if err == nil && o.Version >= granted.Version || errors.Is(err, store.ErrNoRoom) {
			break
		}
	}
	l.mu.Lock()
	held.pulling = false
	ended := l.leases[id] == nil
	l.mu.Unlock()
	close(begun)
	if ended {
		l.cfg.Cluster.Demote(id, store.Replica)
	}
	version := granted.Version
	if err == nil {
		version, err = o.Version, o.Wait(l.lifetime)
	}
	if err == nil || errors.Is(err, store.ErrNoRoom) {
		l.mu.Lock()
		held.taken, held.takenAt = version, time.Now()
		l.mu.Unlock()
	}
	<-l.pulls
}

// expireLeases ends the leases that were not renewed. Where this node has
// become the home, it takes over the object's popularity instead.
func (l *Loop) expireLeases() {
	var lapsed, inherited []store.ID
	now, territory := time.Now(), l.cfg.Cluster.View().Territory
	l.mu.Lock()
	for id, held := range l.leases {
		switch {
		case territory.Contains(id.Key.Prefix()):
			if t := l.track(id); t != nil && t.rate.PerInterval() < held.rate {
				t.rate = popularity.Inherit(held.rate)
			}
			inherited = append(inherited, id)
		case now.After(held.until):
			lapsed = append(lapsed, id)
		default:
			continue
		}
		delete(l.leases, id)
	}
	l.mu.Unlock()
	for _, id := range lapsed {
		l.cfg.Cluster.Demote(id, store.Replica)
	}
	for _, id := range inherited {
		if o := l.cfg.Store.Get(id); o != nil {
			l.cfg.Cluster.RoleOf(o)
		}
	}
}
