package replicate

import (
	"math"

	"github.com/pcache/pcache/internal/popularity"
)

// This file decides how many replicas an object gets. It is pure.

// Policy is what the replicas are to achieve.
type Policy string

// The policies.
const (
	// MaxPerf spends a budget of replicas on the fewest hops.
	MaxPerf Policy = "max-perf"
	// MinCost holds a mean of hops with the fewest replicas.
	MinCost Policy = "min-cost"
	// Off makes no replicas.
	Off Policy = "off"
)

const (
	// headCost is what a replica costs beside its body, in bytes.
	headCost = 4 << 10
	// minDemand is the fewest recent requests that earn a replica.
	minDemand = 2
	// A count of replicas stays until the ideal is this many times higher, or
	// lower, so that steady traffic moves no bytes.
	growAt, shrinkAt = 1.15, 1.25
	// The ladder's rungs are powers of two from this one on.
	lowestRung = -6
)

// Cost returns what one replica costs: its bytes, once for storing them and
// again for each change expected within a lease.
func Cost(size int64, changesPerInterval float64) float64 {
	return float64(headCost+max(size, 0)) * (1 + changesPerInterval*leaseIntervals)
}

// Object is what the plan needs to know of one.
type Object struct {
	// Rate is its requests in an interval, and Demand those of the recent window.
	Rate   float64
	Demand int
	Cost   float64
	// Replicas is how many it has.
	Replicas int
}

// Plan returns how many replicas the object should have among so many nodes:
// in proportion to its popularity over its cost, but no more than there are
// other nodes, nor than it had requests.
func (o Object) Plan(multiplier float64, nodes int) int {
	if o.Demand < minDemand {
		return 0
	}
	ideal := min(multiplier*o.Rate/o.Cost, float64(o.Demand))
	replicas := o.Replicas
	if have := float64(replicas); math.Round(ideal/growAt) > have || math.Round(ideal*shrinkAt) < have {
		replicas = int(math.Round(ideal))
	}
	return max(min(replicas, o.Demand, nodes-1), 0)
}

func rung(i int) float64 { return math.Ldexp(1, i+lowestRung) }

// Count adds the object to a node's totals, with what it would cost at each
// rung. Rounding, caps and hysteresis are all in that curve, so what one object
// cannot use is handed on to the others.
func (o Object) Count(totals *popularity.Totals, nodes int) {
	totals.CountObject(o.Rate, o.Cost)
	totals.Replicas += float64(o.Replicas)
	if o.Demand < minDemand {
		return
	}
	for i := range totals.Spending {
		totals.Spending[i] += float32(float64(o.Plan(rung(i), nodes)) * o.Cost)
	}
}

// Multiplier returns the one at which the cluster spends a budget, given in
// replicas of average cost for each node.
func Multiplier(cluster *popularity.Totals, budgetPerNode float64) float64 {
	if budgetPerNode <= 0 {
		return 0
	}
	budget := budgetPerNode * cluster.Nodes * cluster.MeanCost()
	var below, spentBelow float64
	for i, spent := range cluster.Spending {
		if spent := float64(spent); spent > budget {
			return below + (rung(i)-below)*(budget-spentBelow)/(spent-spentBelow)
		}
		below, spentBelow = rung(i), float64(spent)
	}
	return below
}

const (
	// hopsPerFold is by how many hops a miss of the target must be, to change the
	// budget by a factor of e. It is about thrice what such a change brings, as
	// the effect is heard of some intervals later.
	hopsPerFold = 0.5
	// minBudget is next to nothing, yet can grow again.
	minBudget = 0.01
	// tolerance is by how much hops may exceed a target that is called reached.
	tolerance = 1.05
)

// Steer returns MIN_COST's next budget for each node, and whether the target
// is out of reach: every replica that demand allows would not meet it.
func Steer(cluster *popularity.Totals, targetHops float64) (budgetPerNode float64, outOfReach bool) {
	const idle = 0.1 // lookups in an interval
	hops := cluster.MeanHops()
	if cluster.Lookups < idle || hops == 0 && cluster.Budget == 0 {
		return 0, false
	}
	budget := cluster.Budget / cluster.Nodes
	if budget == 0 {
		// The paper's equation 11, scaled to the hops taken with no replica. It
		// gives an order and not a value, so it is only where steering starts.
		budget = math.Exp2(cluster.Entropy()) * math.Pow(cluster.Nodes, -targetHops/hops)
	} else {
		budget *= math.Exp(max(min((hops-targetHops)/hopsPerFold, 1), -1))
	}
	var most float64
	if cost := cluster.MeanCost(); cost > 0 {
		most = float64(cluster.Spending[popularity.Rungs-1]) / cost / cluster.Nodes
	}
	// A little above the most, so that the limit is really spent.
	return max(min(budget, growAt*most), minBudget), budget >= most && hops > targetHops*tolerance
}
