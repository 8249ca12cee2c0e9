package replicate

import (
	"context"
	"maps"
	"slices"
	"time"

	"github.com/pcache/pcache/internal/dht"
	"github.com/pcache/pcache/internal/entry"
	"github.com/pcache/pcache/internal/holding"
	"github.com/pcache/pcache/internal/keyspace"
	"github.com/pcache/pcache/internal/peer"
	"github.com/pcache/pcache/internal/popularity"
	"github.com/pcache/pcache/internal/transfer"
)

const (
	// hotRequests is how many requests a lifetime must promise, to earn a refresh.
	hotRequests = 2
	// minRefreshGap keeps an origin that sends nearly stale responses from being hammered.
	minRefreshGap = 500 * time.Millisecond
)

// tracked is an entry in demand, at its home.
type tracked struct {
	rate popularity.Rate
	size int64
	body entry.BodyID
	// changed counts new bodies in the running interval, and changes is their decayed rate.
	changed, changes float64

	replicas int
	// radius holds the replicas that are in place, and reach all that may still have a lease.
	radius, reach keyspace.Distance
	// version is the one last leased.
	version uint64
	// pending counts are yet to enter the rate, over spread intervals. The replicas last told theirs uncollected intervals ago.
	pending, spread, uncollected uint32
	// refreshes is the version whose refresh is set.
	refreshes uint64
}

// collect takes what the replicas have answered. It enters the rate over as many intervals as it gathered in.
func (t *tracked) collect(count uint32) {
	t.pending, t.spread, t.uncollected = t.pending+count, max(t.spread, min(t.uncollected, maxCadence), 1), 0
	if t.spread == 1 {
		t.feed()
	}
}

func (t *tracked) feed() {
	if t.spread > 0 {
		share := t.pending / t.spread
		t.rate.Add(share)
		t.pending, t.spread = t.pending-share, t.spread-1
	}
}

func (t *tracked) advance() {
	t.feed()
	t.uncollected++
	t.rate.Advance()
	t.changes, t.changed = popularity.Smooth(t.changes, t.changed), 0
}

func (t *tracked) observe(body entry.BodyID, size int64) {
	if t.body != body && t.body != (entry.BodyID{}) {
		t.changed++
	}
	t.body, t.size = body, size
}

func (t *tracked) plan() Object {
	return Object{Rate: t.rate.PerInterval(), Demand: t.rate.Demand(), Cost: Cost(t.size, t.changes), Replicas: t.replicas}
}

// track returns nil if there is no room for another entry. It needs l.mu.
func (l *Loop) track(id entry.ID) *tracked {
	t := l.tracked[id]
	if t == nil && len(l.tracked) < holding.MaxTracked {
		t = &tracked{}
		l.tracked[id] = t
	}
	return t
}

// absorb credits requests to an entry's lease, or else to its popularity here, which it returns. It needs l.mu.
func (l *Loop) absorb(id entry.ID, count holding.Count) *tracked {
	if held := l.leases[id]; held != nil {
		held.answered += count.Requests
		return nil
	}
	if count.Requests == 0 && !count.Updated {
		return nil
	}
	t := l.track(id)
	if t != nil {
		t.observe(count.Body, count.Size)
		t.rate.Add(count.Requests)
	}
	return t
}

// takeUrgent returns the entries whose replicas cannot wait for the interval: those in a burst, or with a new version.
func (l *Loop) takeUrgent() (ids []entry.ID) {
	for id := range l.demand.TakeUrgent() {
		e, count := l.entries.Get(id), l.demand.Take(id)
		l.mu.Lock()
		t, elapsed := l.absorb(id, count), time.Since(l.began).Seconds()/l.cfg.Interval.Seconds()
		// A crowd spreads a large entry by itself, as it downloads.
		if t != nil && e != nil && (l.multiplier > 0 && !transfer.Large(e) && t.rate.Burst(elapsed) || count.Updated) {
			ids = append(ids, id)
		}
		l.mu.Unlock()
	}
	return ids
}

// announce tells requests where an entry's replicas now are. It needs l.mu.
func (l *Loop) announce(id entry.ID) {
	var replicas holding.Replicas
	if held := l.leases[id]; held != nil {
		if replicas.Leased = true; held.centre != id.Key {
			replicas.Radius = held.radius
		}
	}
	if t := l.tracked[id]; t != nil && t.reach > 0 {
		replicas.Placed, replicas.Radius = true, t.radius
	}
	l.demand.SetReplicas(id, replicas)
}

// Rate returns a URL's requests in a second, over its variants.
func (l *Loop) Rate(key keyspace.Key) (rate float64) {
	variants := l.entries.Variants(key)
	l.mu.Lock()
	defer l.mu.Unlock()
	for _, e := range variants {
		if t := l.tracked[e.ID]; t != nil {
			rate += t.rate.PerInterval()
		}
	}
	return rate / l.cfg.Interval.Seconds()
}

func (l *Loop) trackedIDs() []entry.ID {
	l.mu.Lock()
	defer l.mu.Unlock()
	return slices.Collect(maps.Keys(l.tracked))
}

// place plans these entries' replicas, sends the leases down the tree, and
// takes the counts that come back up. A round of zero renews every lease.
func (l *Loop) place(ids []entry.ID, round int) {
	layout := layout{neighbours: l.router.Holders().Peers}
	l.mu.Lock()
	nodes := l.nodes()
	l.mu.Unlock()
	layout.renewing = round%cadence(nodes) == 0

	var leases []peer.Lease
	for _, id := range ids {
		if lease, ok := l.planLease(id, &layout); ok {
			leases = append(leases, lease)
		}
	}
	term := time.Duration(leaseIntervals+2*(cadence(nodes)-1)) * l.cfg.Interval
	ctx, cancel := context.WithTimeout(l.lifetime, term)
	defer cancel()
	for batch := range slices.Chunk(leases, peer.MaxLeases) {
		counts := l.spread(ctx, &peer.Leases{Term: term, Home: peer.ContactOf(l.router.Self()), Leases: batch, AroundHome: true})
		l.mu.Lock()
		for i, lease := range batch {
			if t := l.tracked[lease.ID]; t != nil {
				t.collect(counts[i])
				t.radius = min(lease.Radius, t.reach)
				l.announce(lease.ID)
			}
		}
		l.mu.Unlock()
	}
}

// layout is the cluster as one round of placement sees it.
type layout struct {
	// neighbours is the acceleration nodes, nearest first.
	neighbours []dht.Contact
	// renewing sends the leases that have not changed too.
	renewing bool
}

// planLease returns the lease for an entry that has replicas, gets some, or has just lost them.
func (l *Loop) planLease(id entry.ID, layout *layout) (peer.Lease, bool) {
	l.mu.Lock()
	t := l.tracked[id]
	idle := t == nil || t.reach == 0 && t.plan().Plan(l.multiplier, len(layout.neighbours)+1) == 0
	l.mu.Unlock()
	if idle {
		return peer.Lease{}, false
	}
	e := l.entries.Get(id)
	if !l.router.IsHome(id.Key) {
		l.resign(id, e)
		return peer.Lease{}, false
	}

	l.mu.Lock()
	defer l.mu.Unlock()
	lease := peer.Lease{ID: id, Rate: float32(t.rate.PerInterval())}
	replicas := 0
	if e != nil && e.Lifetime > 0 && l.cfg.Holdings.Shareable(e.Head) {
		t.observe(e.BodyID, e.Blob.Length())
		lease.Version = e.Version
		replicas = t.plan().Plan(l.multiplier, len(layout.neighbours)+1)
		if !e.Complete() || e.TTL(time.Now()) <= 0 {
			replicas = min(replicas, t.replicas)
		}
	}
	if replicas > 0 {
		lease.Radius = l.router.Self().Key.Distance(layout.neighbours[replicas-1].Key)
		l.setRefresh(t, e)
	}
	// Only what cannot wait costs a walk of its own: a first replica, many more, or a new version.
	if !layout.renewing && replicas < 2*t.replicas && lease.Version == t.version {
		return lease, false
	}
	lease.Reach = max(t.reach, lease.Radius)
	t.replicas, t.version, t.reach, t.radius = replicas, lease.Version, lease.Radius, min(t.radius, lease.Radius)
	l.announce(id)
	return lease, lease.Reach > 0
}

// resign leaves an entry to the better home that has joined. That one may
// never be asked for it while the replicas answer, so it is told.
func (l *Loop) resign(id entry.ID, e *entry.Entry) {
	l.mu.Lock()
	delete(l.tracked, id)
	l.announce(id)
	l.mu.Unlock()
	if e != nil {
		l.cfg.Cluster.HandOver(e)
	}
}

// setRefresh has an entry fetched anew the moment it expires, if it is still hot then. It needs l.mu.
func (l *Loop) setRefresh(t *tracked, e *entry.Entry) {
	ttl := e.TTL(time.Now())
	if !e.Refetchable || t.refreshes == e.Version || ttl <= 0 || ttl > 2*l.cfg.Interval {
		return
	}
	t.refreshes = e.Version
	time.AfterFunc(max(ttl, minRefreshGap), func() {
		l.mu.Lock()
		hot := t.replicas > 0 && t.rate.PerInterval()*e.Lifetime.Seconds()/l.cfg.Interval.Seconds() >= hotRequests
		l.mu.Unlock()
		if hot && l.lifetime.Err() == nil && l.router.IsHome(e.ID.Key) {
			l.cfg.Cache.Refresh(e)
		}
	})
}
