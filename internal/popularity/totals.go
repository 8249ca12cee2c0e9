package popularity

import (
	"math"

	"github.com/pcache/pcache/internal/keyspace"
)

// Rungs is the number of points on a spending curve.
const Rungs = 48

// Totals is what gossip adds up over nodes. Rates are per interval. Each
// object is counted by its home alone.
type Totals struct {
	Nodes float64 `cbor:"1,keyasint"`
	// Rate is the requests that homes and replicas answer.
	Rate float64 `cbor:"2,keyasint,omitzero"`
	// RateLog is the sum of r·log₂r over the objects' rates.
	RateLog float64 `cbor:"3,keyasint,omitzero"`
	// Objects in demand, and the sum of their costs.
	Objects float64 `cbor:"4,keyasint,omitzero"`
	Cost    float64 `cbor:"5,keyasint,omitzero"`
	// Replicas is how many the homes have asked for.
	Replicas float64 `cbor:"6,keyasint,omitzero"`
	// Lookups is the rate of clients' cacheable requests, and Hops of the hops that they take.
	Lookups float64 `cbor:"7,keyasint,omitzero"`
	Hops    float64 `cbor:"8,keyasint,omitzero"`
	// Budget is the replicas of average cost that the nodes are willing to pay for.
	Budget float64 `cbor:"9,keyasint,omitzero"`
	// Spending is what all replicas would cost at each of a ladder of multipliers.
	Spending [Rungs]float32 `cbor:"10,keyasint,omitzero"`
}

func (t *Totals) scalars() [9]*float64 {
	return [...]*float64{&t.Nodes, &t.Rate, &t.RateLog, &t.Objects, &t.Cost, &t.Replicas, &t.Lookups, &t.Hops, &t.Budget}
}

// Add adds other to t.
func (t *Totals) Add(other *Totals) {
	theirs := other.scalars()
	for i, value := range t.scalars() {
		*value += *theirs[i]
	}
	for i, spent := range other.Spending {
		t.Spending[i] += spent
	}
}

// Valid reports whether a peer's totals are numbers that can be added safely.
func (t *Totals) Valid() bool {
	const maxNodes, maxValue = 1e7, 1e30
	for _, value := range t.scalars() {
		if !(math.Abs(*value) < maxValue) || *value < 0 && value != &t.RateLog {
			return false
		}
	}
	for _, spent := range t.Spending {
		if !(spent >= 0 && spent < maxValue) {
			return false
		}
	}
	return t.Nodes >= 1 && t.Nodes <= maxNodes
}

// CountObject adds an object with this rate and cost.
func (t *Totals) CountObject(rate, cost float64) {
	if rate > 0 {
		t.Rate += rate
		t.RateLog += rate * math.Log2(rate)
		t.Objects++
		t.Cost += cost
	}
}

// Entropy returns −Σ p·log₂p over the objects' popularities, in bits.
func (t *Totals) Entropy() float64 {
	if t.Rate <= 0 {
		return 0
	}
	return max(math.Log2(t.Rate)-t.RateLog/t.Rate, 0)
}

// MeanHops returns the hops that a lookup takes.
func (t *Totals) MeanHops() float64 { return ratio(t.Hops, t.Lookups) }

// MeanCost returns the cost of an average object in demand.
func (t *Totals) MeanCost() float64 { return ratio(t.Cost, t.Objects) }

func ratio(a, b float64) float64 {
	if b <= 0 {
		return 0
	}
	return a / b
}

// Census is one node's view of the cluster's totals.
//
// A Kademlia bucket stands for a subtree of the key space, and a node's
// buckets cover all other nodes without overlap. Any member of a bucket can
// tell that subtree's totals, from its own deeper buckets. So one exchange a
// bucket gives exact sums, and a node that leaves takes no one else's share along.
type Census struct {
	Own     Totals
	buckets [keyspace.Bits]*Totals
}

// Hear records a bucket's totals; nil says that it is empty.
func (c *Census) Hear(bucket int, totals *Totals) { c.buckets[bucket] = totals }

// Tell returns the totals that a member of a bucket wants to hear.
func (c *Census) Tell(bucket int) Totals {
	sum := c.Own
	for _, totals := range c.buckets[bucket+1:] {
		if totals != nil {
			sum.Add(totals)
		}
	}
	return sum
}

// Cluster returns the totals over all nodes.
func (c *Census) Cluster() Totals { return c.Tell(-1) }

// Sizes returns the number of nodes in each bucket's subtree.
func (c *Census) Sizes() (sizes [keyspace.Bits]float64) {
	for bucket, totals := range c.buckets {
		if totals != nil {
			sizes[bucket] = totals.Nodes
		}
	}
	return sizes
}
