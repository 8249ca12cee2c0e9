package holding

import (
	"sync"
	"sync/atomic"

	"github.com/pcache/pcache/internal/blob"
	"github.com/pcache/pcache/internal/entry"
	"github.com/pcache/pcache/internal/keyspace"
	"github.com/pcache/pcache/internal/popularity"
)

// MaxTracked bounds the entries whose popularity one home follows, and the leases that one node holds.
const MaxTracked = 1 << 16

// Demand is where requests and the control loop meet. Requests leave counts, and the
// loop leaves where the replicas are. Neither waits for the other's work.
type Demand struct {
	// Urgent is signalled when TakeUrgent has something.
	Urgent chan struct{}

	replicas      sync.Map // entry.ID to Replicas
	lookups, hops atomic.Int64

	mu       sync.Mutex
	counters map[entry.ID]*counter
	urgent   map[entry.ID]struct{}
}

// NewDemand returns a Demand that has seen no request.
func NewDemand() *Demand {
	return &Demand{Urgent: make(chan struct{}, 1), counters: map[entry.ID]*counter{}, urgent: map[entry.ID]struct{}{}}
}

// Count is what has happened to an entry since it was last taken.
type Count struct {
	// Requests is how many its copy here has answered.
	Requests uint32
	// Size and Body are those of the latest version. Updated says that the replicas lack that one.
	Size    int64
	Body    entry.BodyID
	Updated bool
}

type counter struct {
	Count
	// taken is how many of this interval's requests the control loop has taken already. It is woken again at twice as many.
	taken uint32
}

// counterOf returns nil if there is no room for another. It needs d.mu.
func (d *Demand) counterOf(e *entry.Entry) *counter {
	c := d.counters[e.ID]
	if c == nil && len(d.counters) < MaxTracked {
		c = &counter{}
		d.counters[e.ID] = c
	}
	if c != nil {
		c.Size, c.Body = e.Blob.Length(), e.BodyID
	}
	return c
}

func (d *Demand) count(e *entry.Entry) {
	d.mu.Lock()
	defer d.mu.Unlock()
	c := d.counterOf(e)
	if c == nil {
		return
	}
	if c.Requests++; c.taken+c.Requests == max(popularity.BurstMin, 2*c.taken) {
		d.markUrgent(e.ID)
	}
}

// Updated tells that this node, as home, has a new version.
func (d *Demand) Updated(e *entry.Entry) {
	if replicas := d.Replicas(e.ID); !replicas.Placed {
		return
	}
	d.mu.Lock()
	defer d.mu.Unlock()
	if c := d.counterOf(e); c != nil {
		c.Updated = true
		d.markUrgent(e.ID)
	}
}

// markUrgent needs d.mu.
func (d *Demand) markUrgent(id entry.ID) {
	d.urgent[id] = struct{}{}
	select {
	case d.Urgent <- struct{}{}:
	default:
	}
}

// Take returns an entry's count, and starts it again.
func (d *Demand) Take(id entry.ID) (count Count) {
	d.mu.Lock()
	defer d.mu.Unlock()
	if c := d.counters[id]; c != nil {
		count, c.taken, c.Requests, c.Updated = c.Count, c.taken+c.Requests, 0, false
	}
	return count
}

// TakeUrgent returns the entries that may not wait for the interval's end: those with a new version, or perhaps a burst.
func (d *Demand) TakeUrgent() (ids map[entry.ID]struct{}) {
	d.mu.Lock()
	defer d.mu.Unlock()
	ids, d.urgent = d.urgent, map[entry.ID]struct{}{}
	return ids
}

// EndInterval returns every count, and the clients' lookups with their hops.
func (d *Demand) EndInterval() (counts map[entry.ID]Count, lookups, hops int64) {
	d.mu.Lock()
	counters := d.counters
	d.counters = map[entry.ID]*counter{}
	d.mu.Unlock()
	counts = make(map[entry.ID]Count, len(counters))
	for id, c := range counters {
		counts[id] = c.Count
	}
	return counts, d.lookups.Swap(0), d.hops.Swap(0)
}

// CountLookup records the hops of one cacheable request of a client.
func (h *Holdings) CountLookup(hops int) {
	h.Metrics.Hops.Observe(float64(hops))
	h.Demand.lookups.Add(1)
	h.Demand.hops.Add(int64(hops))
}

// Replicas is what a node knows of an entry's replicas. The zero value is none.
type Replicas struct {
	// Radius, around the home, holds those that are in place.
	Radius keyspace.Distance
	// Placed says that this node, as home, has asked for some. Leased says that it holds one itself.
	Placed, Leased bool
}

// Replicas returns what the control loop last set.
func (d *Demand) Replicas(id entry.ID) Replicas {
	value, _ := d.replicas.Load(id)
	replicas, _ := value.(Replicas)
	return replicas
}

// SetReplicas is for the control loop.
func (d *Demand) SetReplicas(id entry.ID, replicas Replicas) {
	if replicas == (Replicas{}) {
		d.replicas.Delete(id)
	} else {
		d.replicas.Store(id, replicas)
	}
}

func (d *Demand) leased() map[blob.ID]bool {
	leased := map[blob.ID]bool{}
	for id, replicas := range d.replicas.Range {
		leased[id.(entry.ID).Blob()] = replicas.(Replicas).Leased
	}
	return leased
}
