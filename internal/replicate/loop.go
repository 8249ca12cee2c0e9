// Package replicate is the control loop. It counts requests at each object's
// home, decides how many replicas the object gets, leases them to its
// acceleration nodes, and refreshes hot objects as they expire.
package replicate

import (
	"context"
	"log/slog"
	"maps"
	"math/rand/v2"
	"slices"
	"sync"
	"time"

	"github.com/pcache/pcache/internal/cluster"
	"github.com/pcache/pcache/internal/dht"
	"github.com/pcache/pcache/internal/keyspace"
	"github.com/pcache/pcache/internal/peer"
	"github.com/pcache/pcache/internal/popularity"
	"github.com/pcache/pcache/internal/store"
)

const (
	// leaseIntervals is how long a replica stays one without word from its home, if leases are renewed every interval.
	leaseIntervals = 3
	// The more homes there are, the more of them each node hears from. So leases
	// that have not changed are renewed one interval less often for every
	// nodesPerInterval nodes, up to every maxCadence intervals.
	nodesPerInterval, maxCadence = 64, 4
	// maxTracked bounds the objects whose popularity one home follows, and the leases that one node holds.
	maxTracked = 1 << 16
	// controlPatience is how soon a node must show a sign of life. No client waits for it.
	controlPatience = 2 * time.Second
)

// cadence returns how many intervals lie between messages that say nothing new.
func cadence(nodes int) int { return min(1+nodes/nodesPerInterval, maxCadence) }

// Config is what a Loop needs.
type Config struct {
	Policy Policy
	// ReplicasPerNode is MaxPerf's budget, and TargetHops MinCost's target.
	ReplicasPerNode, TargetHops float64
	Interval                    time.Duration

	Store   *store.Store
	Cluster *cluster.Cluster
	// Changed signals a change of the routing table.
	Changed <-chan struct{}
	// Refresh fetches an object anew from its origin.
	Refresh func(*store.Object)
	Log     *slog.Logger
}

// Loop is one node's control loop. It implements cluster.Replicator.
type Loop struct {
	cfg      Config
	lifetime context.Context
	// wake signals that urgent has something.
	wake  chan struct{}
	pulls chan struct{}

	mu      sync.Mutex
	tracked map[store.ID]*tracked
	urgent  map[store.ID]struct{}
	leases  map[store.ID]*lease
	census  popularity.Census
	heard   [keyspace.Bits]time.Time
	// began is the start of the running interval.
	began      time.Time
	multiplier float64
	outOfReach bool
}

// New returns a Loop that works until lifetime ends.
func New(lifetime context.Context, cfg Config) *Loop {
	l := &Loop{
		cfg: cfg, lifetime: lifetime,
		wake: make(chan struct{}, 1), pulls: make(chan struct{}, maxPulls),
		tracked: map[store.ID]*tracked{}, urgent: map[store.ID]struct{}{}, leases: map[store.ID]*lease{},
		began: time.Now(),
	}
	l.census.Own.Nodes = 1
	l.steer()
	return l
}

// Run returns when the lifetime ends.
func (l *Loop) Run() {
	var work sync.WaitGroup
	defer work.Wait()
	work.Go(l.gossip)
	work.Go(l.hurry)

	// Nodes that start together must not all talk at the same moment.
	timer := time.NewTimer(rand.N(l.cfg.Interval))
	defer timer.Stop()
	placing := make(chan struct{}, leaseIntervals)
	for round := 1 + rand.N(maxCadence); ; round++ {
		select {
		case <-l.lifetime.Done():
			return
		case <-timer.C:
			timer.Reset(l.cfg.Interval)
		}
		l.expireLeases()
		l.advance()
		select {
		case placing <- struct{}{}:
			work.Go(func() {
				l.place(l.trackedIDs(), round)
				<-placing
			})
		default:
		}
	}
}

// hurry places what cannot wait for the interval: bursts and new versions.
func (l *Loop) hurry() {
	const maxPlacing = 8
	var work sync.WaitGroup
	defer work.Wait()
	placing := make(chan struct{}, maxPlacing)
	for {
		select {
		case <-l.lifetime.Done():
			return
		case <-l.wake:
		}
		placing <- struct{}{}
		l.mu.Lock()
		ids := slices.Collect(maps.Keys(l.urgent))
		clear(l.urgent)
		l.mu.Unlock()
		work.Go(func() {
			l.place(ids, 0)
			<-placing
		})
	}
}

// markUrgent needs l.mu.
func (l *Loop) markUrgent(id store.ID) {
	l.urgent[id] = struct{}{}
	select {
	case l.wake <- struct{}{}:
	default:
	}
}

// advance ends an interval: it updates the rates, this node's totals and the multiplier.
func (l *Loop) advance() {
	lookups, hops := l.cfg.Cluster.TakeLookups()
	l.mu.Lock()
	defer l.mu.Unlock()
	l.began = time.Now()
	last, nodes := l.census.Own, l.nodes()
	// Hops steer MinCost, so they are averaged over less time than popularity.
	own := popularity.Totals{
		Nodes: 1, Budget: last.Budget,
		Lookups: fade((last.Lookups + float64(lookups)) / 2), Hops: fade((last.Hops + float64(hops)) / 2),
	}
	for id, t := range l.tracked {
		t.advance()
		if t.rate.Demand() == 0 && t.reach == 0 {
			delete(l.tracked, id)
			continue
		}
		t.plan().Count(&own, nodes)
	}
	l.census.Own = own
	l.steer()
}

// fade lets a decayed mean reach zero, where it takes no room in a message.
func fade(mean float64) float64 {
	if mean < 1e-3 {
		return 0
	}
	return mean
}

// steer sets the multiplier from the cluster's totals. It needs l.mu.
func (l *Loop) steer() {
	totals := l.census.Cluster()
	var budget float64
	switch l.cfg.Policy {
	case MaxPerf:
		budget = l.cfg.ReplicasPerNode
	case MinCost:
		was := l.outOfReach
		if budget, l.outOfReach = Steer(&totals, l.cfg.TargetHops); l.outOfReach && !was {
			l.cfg.Log.Warn("the target is out of reach: demand allows no more replicas",
				"target_hops", l.cfg.TargetHops, "mean_hops", totals.MeanHops())
		}
	case Off:
	}
	l.census.Own.Budget = budget
	l.multiplier = Multiplier(&totals, budget)
}

// nodes returns the cluster's size. It needs l.mu.
func (l *Loop) nodes() int {
	nodes := 1
	sizes := l.census.Sizes()
	for bucket, members := range &l.cfg.Cluster.View().Buckets {
		if len(members) > 0 {
			nodes += max(int(sizes[bucket]), len(members))
		}
	}
	return nodes
}

// Answer replies to Leases and Gossip.
func (l *Loop) Answer(ctx context.Context, from dht.Contact, req *peer.Request) *peer.Reply {
	if req.Gossip != nil {
		return l.answerGossip(from, req.Gossip)
	}
	return l.answerLeases(ctx, from, req.Leases)
}

// Estimates is what gossip has told this node of the cluster.
type Estimates struct {
	Size int
	// Rate is the requests in a second that homes and replicas answer.
	Rate, MeanHops, Entropy float64
	// Replicas is how many there are, and Budget how many of average cost may be.
	Replicas, Budget float64
	// OutOfReach says that MinCost cannot meet its target.
	OutOfReach bool
}

// Estimates returns the present ones.
func (l *Loop) Estimates() Estimates {
	l.mu.Lock()
	defer l.mu.Unlock()
	totals := l.census.Cluster()
	return Estimates{
		Size: l.nodes(), Rate: totals.Rate / l.cfg.Interval.Seconds(), MeanHops: totals.MeanHops(), Entropy: totals.Entropy(),
		Replicas: totals.Replicas, Budget: totals.Budget, OutOfReach: l.outOfReach,
	}
}
