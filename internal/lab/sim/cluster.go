package sim

import (
	"cmp"
	"math"
	"math/rand/v2"
	"slices"
)

// Settings describes a cluster that starts empty and learns popularity as requests come.
type Settings struct {
	Placement Placement
	// ReplicasPerNode is MAX_PERF's budget, in objects of average cost.
	ReplicasPerNode float64
	// Interval is the control loop's period, in requests.
	Interval int
	Relief   Relief
	// KeepLocal and Links are the daemon's flags.
	KeepLocal bool
	Links     int
	// Store is a node's capacity in bytes; zero is without limit. Each object takes Overhead beside its body.
	Store, Overhead int64
	// PlainLRU lets home copies be evicted like any other, and EqualSizes takes every object for one byte.
	PlainLRU, EqualSizes bool
}

// Cluster is an overlay whose nodes have stores.
type Cluster struct {
	Settings
	overlay  *Overlay
	workload Workload
	random   *rand.Rand
	stores   []*store
	links    []links
	control
}

// NewCluster returns an empty one.
func NewCluster(o *Overlay, w Workload, s Settings, random *rand.Rand) *Cluster {
	s.Store = cmp.Or(s.Store, math.MaxInt64)
	c := &Cluster{Settings: s, overlay: o, workload: w, random: random, links: make([]links, o.Size())}
	for range o.Size() {
		c.stores = append(c.stores, newStore())
	}
	c.tracked = make([]*tracked, len(w.Keys))
	return c
}

// Tally is what a series of requests came to.
type Tally struct {
	Result
	Requests, Hits     int
	Bytes, OriginBytes int64
}

// HitRatio is the share of requests that the origin did not hear of.
func (t Tally) HitRatio() float64 { return float64(t.Hits) / float64(max(t.Requests, 1)) }

// Halves replays the workload. Hops and load are those of its second half, as in a live run, and the rest covers it all.
func (c *Cluster) Halves() Tally {
	requests := c.workload.Requests
	first, t := c.Replay(requests[:len(requests)/2]), c.Replay(requests[len(requests)/2:])
	t.Requests, t.Hits, t.Bytes, t.OriginBytes = t.Requests+first.Requests, t.Hits+first.Hits, t.Bytes+first.Bytes, t.OriginBytes+first.OriginBytes
	return t
}

// Replay deals requests to nodes at random.
func (c *Cluster) Replay(requests []uint32) Tally {
	t := Tally{Result: Result{Load: make([]int, c.overlay.Size())}, Requests: len(requests)}
	allHops := 0
	for _, object := range requests {
		asker := Node(c.random.IntN(c.overlay.Size()))
		at, home, hops := c.lookup(asker, object)
		allHops += hops
		size := c.workload.Objects[object].Size
		if t.Bytes += size; c.stores[at].use(object) {
			t.Hits++
			if at == home || c.leases(at, object) {
				t.Load[at]++
				c.answered(object, at)
			}
		} else {
			t.OriginBytes += size
			c.keep(home, object, true)
		}
		if c.KeepLocal {
			c.keep(asker, object, false)
		}
		if c.Links > 0 && hops > 0 && !slices.Contains(c.overlay.Tables[asker], at) {
			c.links[asker].reached(at, c.Links)
		}
		c.tick()
	}
	t.MeanHops, t.MaxOverMean, t.Replicas = float64(allHops)/float64(max(t.Requests, 1)), maxOverMean(t.Load), c.replicas
	return t
}

// lookup returns the first node on the way that has the object, or else its home.
func (c *Cluster) lookup(from Node, object uint32) (at, home Node, hops int) {
	key := c.workload.Keys[object]
	for at, home = from, c.overlay.Home(key); at != home && !c.stores[at].has(object); hops++ {
		next := c.overlay.Next(at, key, home)
		for _, link := range c.links[at].active {
			if c.overlay.Distance(link, key) < c.overlay.Distance(next, key) {
				next = link
			}
		}
		at = next
	}
	return at, home, hops
}

func (c *Cluster) size(object uint32) int64 {
	if c.EqualSizes {
		return 1
	}
	return c.workload.Objects[object].Size
}

func (c *Cluster) keep(n Node, object uint32, asHome bool) {
	c.stores[n].add(object, c.size(object)+c.Overhead, c.Store, asHome && !c.PlainLRU)
}

// Surviving returns the share of the workload's requests that would still find
// a copy if a share of the nodes failed, once the others had mended their tables.
func (c *Cluster) Surviving(failed float64, build Builder) float64 {
	left := &Cluster{workload: c.workload}
	var ids IDs
	order := c.random.Perm(c.overlay.Size())
	for n, id := range c.overlay.IDs {
		if order[n] >= min(int(failed*float64(len(order))), len(order)-1) {
			ids, left.stores = append(ids, id), append(left.stores, c.stores[n])
		}
	}
	left.overlay, left.links = build(ids, c.random), make([]links, len(ids))
	found := 0
	for _, object := range c.workload.Requests {
		if at, _, _ := left.lookup(Node(c.random.IntN(len(ids))), object); left.stores[at].has(object) {
			found++
		}
	}
	return float64(found) / float64(len(c.workload.Requests))
}
