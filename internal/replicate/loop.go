// Package replicate is the control loop. It counts requests at each entry's
// home, decides how many replicas the entry gets, leases them to its
// acceleration nodes, and refreshes hot entries as they expire.
package replicate

import (
	"context"
	"log/slog"
	"math/rand/v2"
	"sync"
	"time"

	"github.com/pcache/pcache/internal/cache"
	"github.com/pcache/pcache/internal/cluster"
	"github.com/pcache/pcache/internal/entry"
	"github.com/pcache/pcache/internal/holding"
	"github.com/pcache/pcache/internal/keyspace"
	"github.com/pcache/pcache/internal/peer"
	"github.com/pcache/pcache/internal/popularity"
	"github.com/pcache/pcache/internal/purge"
	"github.com/pcache/pcache/internal/route"
	"github.com/pcache/pcache/internal/transfer"
)

const (
	// leaseIntervals is how long a replica stays one without word from its home, if leases are renewed every interval.
	leaseIntervals = 3
	// The more homes there are, the more of them each node hears from. So leases
	// that have not changed are renewed one interval less often for every
	// nodesPerInterval nodes, up to every maxCadence intervals.
	nodesPerInterval, maxCadence = 64, 4
)

// cadence returns how many intervals lie between messages that say nothing new.
func cadence(nodes int) int { return min(1+nodes/nodesPerInterval, maxCadence) }

// Config is what a Loop needs.
type Config struct {
	Policy Policy
	// ReplicasPerNode is MaxPerf's budget, and TargetHops MinCost's target.
	ReplicasPerNode, TargetHops float64
	Interval                    time.Duration

	Holdings  *holding.Holdings
	Transfers *transfer.Transfers
	Purger    *purge.Purger
	Cluster   *cluster.Cluster
	Cache     *cache.Cache
	Log       *slog.Logger
}

// Loop is one node's control loop. Requests never call it: the two meet in a holding.Demand.
type Loop struct {
	cfg      Config
	lifetime context.Context
	entries  *entry.Store
	router   *route.Router
	demand   *holding.Demand
	// changed signals a change of the routing table.
	changed <-chan struct{}
	pulls   chan struct{}

	mu      sync.Mutex
	tracked map[entry.ID]*tracked
	leases  map[entry.ID]*lease
	census  popularity.Census
	heard   [keyspace.Bits]time.Time
	// began is the start of the running interval.
	began      time.Time
	multiplier float64
	outOfReach bool
}

// New returns a Loop that works until lifetime ends, and has it answer peers.
func New(lifetime context.Context, cfg Config) *Loop {
	h := cfg.Holdings
	l := &Loop{
		cfg: cfg, lifetime: lifetime, entries: h.Entries, router: h.Router, demand: h.Demand,
		changed: h.Router.Watch(), pulls: make(chan struct{}, maxPulls),
		tracked: map[entry.ID]*tracked{}, leases: map[entry.ID]*lease{}, began: time.Now(),
	}
	l.census.Own.Nodes = 1
	l.steer()
	peer.Answer(l.router.Server, l.answerGossip)
	peer.Answer(l.router.Server, l.answerLeases)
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
		case <-l.demand.Urgent:
		}
		if ids := l.takeUrgent(); len(ids) > 0 {
			placing <- struct{}{}
			work.Go(func() {
				l.place(ids, 0)
				<-placing
			})
		}
	}
}

// advance ends an interval: it updates the rates, this node's totals and the multiplier.
func (l *Loop) advance() {
	counts, lookups, hops := l.demand.EndInterval()
	l.mu.Lock()
	defer l.mu.Unlock()
	for id, count := range counts {
		l.absorb(id, count)
	}
	l.began = time.Now()
	last, nodes := l.census.Own, len(l.router.Roster().Holders)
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
	roster := l.router.Roster()
	if !roster.Mixed {
		return len(roster.Members)
	}
	// A release that lists no members still counts them.
	return max(len(roster.Members), int(l.census.Cluster().Nodes))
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
