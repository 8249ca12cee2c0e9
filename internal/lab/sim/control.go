package sim

import (
	"slices"

	"github.com/pcache/pcache/internal/popularity"
	"github.com/pcache/pcache/internal/replicate"
	"github.com/pcache/pcache/internal/route"
)

// Relief is what a cluster does about a crowd that cannot wait for the interval.
type Relief uint8

const (
	// NoRelief waits all the same.
	NoRelief Relief = iota
	// ArrivalTimes is the daemon's: the home notices the burst, and plans at once.
	ArrivalTimes
	// Threshold is PoPCache's: a holder with too many requests copies the object to the nodes that link to it.
	Threshold
)

// IntervalSeconds is the daemon's default interval.
const IntervalSeconds = 5

// ReliefThreshold is how many requests for one object a holder takes in an interval.
const ReliefThreshold = 20

// control is the daemon's control loop, with gossip that is instant and exact.
type control struct {
	tracked []*tracked // by object
	// inDemand lists the objects that are tracked.
	inDemand            []uint32
	multiplier          float64
	requests, intervals int
	replicas            int
}

type tracked struct {
	rate    popularity.Rate
	holders []Node // sorted
	// planned is how many of them the planner chose.
	planned int
	answers map[Node]int // in this interval, under Threshold
}

func (c *Cluster) leases(n Node, object uint32) bool {
	if t := c.tracked[object]; t != nil {
		_, held := slices.BinarySearch(t.holders, n)
		return held
	}
	return false
}

func (c *Cluster) answered(object uint32, by Node) {
	if c.ReplicasPerNode == 0 {
		return
	}
	t := c.tracked[object]
	if t == nil {
		t = &tracked{}
		c.tracked[object], c.inDemand = t, append(c.inDemand, object)
	}
	t.rate.Add(1)
	switch c.Relief {
	case ArrivalTimes:
		if t.rate.Burst(float64(c.requests) / float64(c.Interval)) {
			c.place(object)
		}
	case Threshold:
		if t.answers == nil {
			t.answers = map[Node]int{}
		}
		if t.answers[by]++; t.answers[by] == ReliefThreshold {
			c.lease(object, slices.Concat(t.holders, c.overlay.LinkedBy(by)))
		}
	case NoRelief:
	}
}

// tick counts a request, and ends the interval if that was its last.
func (c *Cluster) tick() {
	if c.requests++; c.requests < c.Interval {
		return
	}
	c.requests = 0
	if c.intervals++; c.intervals%route.LinkHalfLife == 0 {
		for n := range c.links {
			c.links[n].age()
		}
	}
	if c.shares != nil {
		c.shares.endInterval()
	}
	totals := popularity.Totals{Nodes: float64(c.overlay.Size())}
	c.inDemand = slices.DeleteFunc(c.inDemand, func(object uint32) bool {
		t := c.tracked[object]
		t.rate.Advance()
		if t.answers = nil; t.rate.Demand() == 0 && len(t.holders) == 0 {
			c.tracked[object] = nil
			return true
		}
		c.demand(object).Count(&totals, c.overlay.Size())
		return false
	})
	c.multiplier = replicate.Multiplier(&totals, c.ReplicasPerNode)
	for _, object := range c.inDemand {
		c.place(object)
	}
}

func (c *Cluster) demand(object uint32) replicate.Object {
	t := c.tracked[object]
	return replicate.Object{Rate: t.rate.PerInterval(), Demand: t.rate.Demand(), Cost: replicate.Cost(c.size(object), 0), Replicas: t.planned}
}

func (c *Cluster) place(object uint32) {
	t, key := c.tracked[object], c.workload.Keys[object]
	l := c.demand(object).Plan(c.multiplier, c.overlay.Size())
	switch t.planned = l; {
	case l == len(t.holders):
	case c.shares != nil:
		c.lease(object, c.shares.around(c.shares.home(object, key), l))
	default:
		// The key seeds the choice, so that a replica stays where it is as their number changes.
		c.lease(object, c.Placement(c.overlay, key, l, NewRandom(key, 0)))
	}
}

// lease makes these nodes the object's replicas. The former ones become local copies, if those are kept.
func (c *Cluster) lease(object uint32, holders []Node) {
	t := c.tracked[object]
	slices.Sort(holders)
	former := t.holders
	t.holders = slices.Compact(holders)
	c.replicas += len(t.holders) - len(former)
	for _, n := range former {
		if !c.KeepLocal && !c.leases(n, object) {
			c.stores[n].drop(object)
		}
	}
	for _, n := range t.holders {
		if _, had := slices.BinarySearch(former, n); !had {
			c.keep(n, object, false)
		}
	}
}
