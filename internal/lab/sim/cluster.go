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
	// Weights, if set, selects the daemon's placement and steering in place of Placement and the overlay's routes.
	// They are dealt to the nodes in turn, and at least one must be above 0. Store is then the capacity for a weight of 1.
	Weights []float64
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
	// Largest is the most that one object may take of a store; zero is all of it.
	Largest int64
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
	shares   *shares // nil without Weights
	control
}

// NewCluster returns an empty one.
func NewCluster(o *Overlay, w Workload, s Settings, random *rand.Rand) *Cluster {
	c := &Cluster{Settings: s, overlay: o, workload: w, random: random, links: make([]links, o.Size())}
	for range o.Size() {
		c.stores = append(c.stores, newStore())
	}
	if s.Weights != nil {
		c.shares, c.Links = newShares(o.IDs, s.Weights), 0 // links save dials, not hops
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
	return c.halves(func(i int) int64 { return c.workload.Objects[c.workload.Requests[i]].Size })
}

// HalvesAsLogged is Halves with the bytes that the log shows for each request.
func (c *Cluster) HalvesAsLogged() Tally { return c.halves(c.workload.Sent) }

func (c *Cluster) halves(sent func(i int) int64) Tally {
	requests, half := c.workload.Requests, len(c.workload.Requests)/2
	first, t := c.replay(requests[:half], sent), c.replay(requests[half:], func(i int) int64 { return sent(half + i) })
	t.Requests, t.Hits, t.Bytes, t.OriginBytes = t.Requests+first.Requests, t.Hits+first.Hits, t.Bytes+first.Bytes, t.OriginBytes+first.OriginBytes
	return t
}

// Replay deals requests to nodes at random. Each is for a whole object.
func (c *Cluster) Replay(requests []uint32) Tally {
	return c.replay(requests, func(i int) int64 { return c.workload.Objects[requests[i]].Size })
}

// replay takes the bytes of each request from sent.
func (c *Cluster) replay(requests []uint32, sent func(i int) int64) Tally {
	t := Tally{Result: Result{Load: make([]int, c.overlay.Size())}, Requests: len(requests)}
	allHops := 0
	for i, object := range requests {
		asker := Node(c.random.IntN(c.overlay.Size()))
		at, home, hops := c.lookup(asker, object)
		allHops += hops
		size, held := sent(i), c.stores[at].use(object)
		// A 304 brings no body to keep.
		hasBody := size > 0 || c.workload.Objects[object].Size == 0
		if t.Bytes += size; held {
			t.Hits++
			if at == home || c.leases(at, object) {
				t.Load[at]++
				c.answered(object, at)
				if c.shares != nil {
					c.shares.loads[at].Count()
				}
			}
		} else if hasBody {
			t.OriginBytes += size
			c.keep(home, object, true)
		}
		if c.KeepLocal && (held || hasBody) {
			c.keep(asker, object, false)
		}
		if c.Links > 0 && hops > 0 && !slices.Contains(c.overlay.Tables[asker], at) {
			c.links[asker].reached(at, c.Links)
		}
		c.tick()
	}
	t.MeanHops, t.MaxOverMean, t.Replicas = float64(allHops)/float64(max(t.Requests, 1)), maxOverMean(t.Load), c.replicas
	if c.shares != nil {
		t.MaxOverMean = c.shares.overMean(t.Load)
	}
	return t
}

// lookup returns the first node on the way that has the object, or else its home.
func (c *Cluster) lookup(from Node, object uint32) (at, home Node, hops int) {
	if c.shares != nil {
		return c.ask(from, object)
	}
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
	// A node of weight 0 still has a store for its own clients.
	scale := 1.0
	if c.shares != nil {
		scale = cmp.Or(c.shares.members[n].Weight, 1)
	}
	capacity, largest := int64(scale*float64(c.Store)), int64(scale*float64(cmp.Or(c.Largest, c.Store)))
	if c.Store == 0 {
		capacity, largest = math.MaxInt64, math.MaxInt64
	}
	if size := c.size(object) + c.Overhead; size <= largest {
		c.stores[n].add(object, size, capacity, asHome && !c.PlainLRU)
	}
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
