package replicate

import (
	"context"
	"maps"
	"slices"
	"time"

	"github.com/pcache/pcache/internal/cluster"
	"github.com/pcache/pcache/internal/keyspace"
	"github.com/pcache/pcache/internal/peer"
	"github.com/pcache/pcache/internal/popularity"
	"github.com/pcache/pcache/internal/store"
)

const (
	// busyAnswers is how many requests for one object a home answers within a
	// second, before it refers the rest to replicas.
	busyAnswers = 20
	// hotRequests is how many requests a lifetime must promise, to earn a refresh.
	hotRequests = 2
	// minRefreshGap keeps an origin that sends nearly stale responses from being hammered.
	minRefreshGap = 500 * time.Millisecond
)

// tracked is an object in demand, at its home.
type tracked struct {
	rate popularity.Rate
	size int64
	body store.BodyID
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

	second  time.Time
	answers int // since second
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

func (t *tracked) observe(o *store.Object) {
	if t.body != o.Body && t.body != (store.BodyID{}) {
		t.changed++
	}
	t.body, t.size = o.Body, o.Length()
}

func (t *tracked) plan() Object {
	return Object{Rate: t.rate.PerInterval(), Demand: t.rate.Demand(), Cost: Cost(t.size, t.changes), Replicas: t.replicas}
}

// track returns an object's entry, or nil if there is no room for one. It needs l.mu.
func (l *Loop) track(id store.ID) *tracked {
	t := l.tracked[id]
	if t == nil && len(l.tracked) < maxTracked {
		t = &tracked{}
		l.tracked[id] = t
	}
	return t
}

// Answered counts a request that a home or replica copy answered.
func (l *Loop) Answered(o *store.Object) {
	now := time.Now()
	l.mu.Lock()
	defer l.mu.Unlock()
	if o.Role() == store.Replica {
		if held := l.leases[o.ID]; held != nil {
			held.answered++
		}
		return
	}
	t := l.track(o.ID)
	if t == nil {
		return
	}
	t.observe(o)
	t.rate.Add(1)
	if now.Sub(t.second) > time.Second {
		t.second, t.answers = now, 0
	}
	t.answers++
	// A crowd spreads a large object by itself, as it downloads.
	if l.multiplier > 0 && !cluster.Large(o) && t.rate.Burst(now.Sub(l.began).Seconds()/l.cfg.Interval.Seconds()) {
		l.markUrgent(o.ID)
	}
}

// Updated pushes a new version to the object's replicas.
func (l *Loop) Updated(o *store.Object) {
	l.mu.Lock()
	defer l.mu.Unlock()
	if t := l.tracked[o.ID]; t != nil {
		if t.observe(o); t.replicas > 0 {
			l.markUrgent(o.ID)
		}
	}
}

// Placement returns the radius of an object's replicas, and whether its home is busy with it.
func (l *Loop) Placement(id store.ID) (radius keyspace.Distance, busy bool) {
	l.mu.Lock()
	defer l.mu.Unlock()
	if t := l.tracked[id]; t != nil {
		return t.radius, t.radius > 0 && t.answers >= busyAnswers && time.Since(t.second) <= time.Second
	}
	if held := l.leases[id]; held != nil {
		return held.radius, false
	}
	return 0, false
}

// Rate returns a URL's requests in a second, over its variants.
func (l *Loop) Rate(key keyspace.Key) (rate float64) {
	variants := l.cfg.Store.Variants(key)
	l.mu.Lock()
	defer l.mu.Unlock()
	for _, o := range variants {
		if t := l.tracked[o.ID]; t != nil {
			rate += t.rate.PerInterval()
		}
	}
	return rate / l.cfg.Interval.Seconds()
}

func (l *Loop) trackedIDs() []store.ID {
	l.mu.Lock()
	defer l.mu.Unlock()
	return slices.Collect(maps.Keys(l.tracked))
}

// place plans these objects' replicas, sends the leases down the tree, and
// takes the counts that come back up. A round of zero renews every lease.
func (l *Loop) place(ids []store.ID, round int) {
	view := l.cfg.Cluster.View()
	layout := layout{view: view}
	for _, p := range view.Peers {
		layout.peers = append(layout.peers, p.Key)
	}
	l.mu.Lock()
	layout.nodes, layout.sizes = l.nodes(), l.census.Sizes()
	l.mu.Unlock()
	layout.renewing = round%cadence(layout.nodes) == 0

	var leases []peer.Lease
	for _, id := range ids {
		if lease, ok := l.planLease(id, &layout); ok {
			leases = append(leases, lease)
		}
	}
	term := time.Duration(leaseIntervals+2*(cadence(layout.nodes)-1)) * l.cfg.Interval
	ctx, cancel := context.WithTimeout(l.lifetime, term)
	defer cancel()
	for batch := range slices.Chunk(leases, peer.MaxLeases) {
		counts := l.spread(ctx, &peer.Leases{Term: term, Home: peer.ContactOf(l.cfg.Cluster.Self()), Leases: batch})
		l.mu.Lock()
		for i, lease := range batch {
			if t := l.tracked[store.ID(lease.Name)]; t != nil {
				t.collect(counts[i])
				t.radius = min(lease.Radius, t.reach)
			}
		}
		l.mu.Unlock()
	}
}

// layout is the cluster as one round of placement sees it.
type layout struct {
	view  *cluster.View
	peers []keyspace.Key
	sizes [keyspace.Bits]float64
	nodes int
	// renewing sends the leases that have not changed too.
	renewing bool
}

// planLease returns the lease for an object that has replicas, gets some, or has just lost them.
func (l *Loop) planLease(id store.ID, layout *layout) (peer.Lease, bool) {
	l.mu.Lock()
	t := l.tracked[id]
	idle := t == nil || t.reach == 0 && t.plan().Plan(l.multiplier, layout.nodes) == 0
	l.mu.Unlock()
	if idle {
		return peer.Lease{}, false
	}
	o := l.cfg.Store.Get(id)
	if !layout.view.Territory.Contains(id.Key.Prefix()) {
		l.resign(id, o)
		return peer.Lease{}, false
	}

	l.mu.Lock()
	defer l.mu.Unlock()
	lease := peer.Lease{Name: peer.Name(id), Rate: float32(t.rate.PerInterval())}
	replicas := 0
	if o != nil && o.Lifetime > 0 && l.cfg.Cluster.Shareable(o.Meta) {
		t.observe(o)
		lease.Version = o.Version
		replicas = t.plan().Plan(l.multiplier, layout.nodes)
		if _, complete := o.Progress(); !complete || o.TTL(time.Now()) <= 0 {
			replicas = min(replicas, t.replicas)
		}
	}
	if replicas > 0 && replicas == layout.nodes-1 {
		lease.Radius = keyspace.Everywhere
	} else {
		lease.Radius = Radius(id.Key, l.cfg.Cluster.Self().Key, layout.peers, &layout.sizes, replicas)
	}
	if replicas > 0 {
		l.setRefresh(t, o)
	}
	// Only what cannot wait costs a walk of its own: a first replica, many more, or a new version.
	if !layout.renewing && replicas < 2*t.replicas && lease.Version == t.version {
		return lease, false
	}
	lease.Reach = max(t.reach, lease.Radius)
	t.replicas, t.version, t.reach, t.radius = replicas, lease.Version, lease.Radius, min(t.radius, lease.Radius)
	return lease, lease.Reach > 0
}

// resign leaves an object to the nearer node that has joined. That one may
// never be asked for it while the replicas answer, so it is told.
func (l *Loop) resign(id store.ID, o *store.Object) {
	l.mu.Lock()
	delete(l.tracked, id)
	l.mu.Unlock()
	if o != nil {
		l.cfg.Cluster.HandOver(o)
	}
}

// setRefresh has an object fetched anew the moment it expires, if it is still hot then. It needs l.mu.
func (l *Loop) setRefresh(t *tracked, o *store.Object) {
	ttl := o.TTL(time.Now())
	if !o.Refetchable || t.refreshes == o.Version || ttl <= 0 || ttl > 2*l.cfg.Interval {
		return
	}
	t.refreshes = o.Version
	time.AfterFunc(max(ttl, minRefreshGap), func() {
		l.mu.Lock()
		hot := t.replicas > 0 && t.rate.PerInterval()*o.Lifetime.Seconds()/l.cfg.Interval.Seconds() >= hotRequests
		l.mu.Unlock()
		if hot && l.lifetime.Err() == nil && l.cfg.Cluster.IsHome(o.ID.Key) {
			l.cfg.Refresh(o)
		}
	})
}
