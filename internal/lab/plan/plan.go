// Package plan sizes a cluster for an access log, by simulating the daemon on it.
package plan

import (
	"fmt"
	"slices"

	"github.com/pcache/pcache/internal/lab/sim"
	"github.com/pcache/pcache/internal/lab/trace"
)

const (
	// An option is as good as the best if its ratios are within nearRatio, its hops within nearHops, and its load within nearLoad times.
	nearRatio, nearHops, nearLoad = 0.01, 0.03, 1.15
	// pageBytes is the unit in which the disk tier counts a file, and fileBytes about what a head adds to it.
	pageBytes, fileBytes = 4 << 10, 512
	// overhead is what a file takes beside its body, on average.
	overhead = pageBytes/2 + fileBytes
)

// Question is what an operator knows, and the settings to try.
type Question struct {
	Trace *trace.Trace
	Nodes int
	// Stores are sizes of one node's store, rising, and Budgets values of --replicas-per-node.
	Stores  []int64
	Budgets []float64
	// Weights are the machines' sizes, as multiples of a store, dealt to the nodes in turn. None means equal machines.
	Weights []float64
	// Rate is the cluster's requests in a second.
	Rate     float64
	Seed     uint64
	Progress func(done, total int)
}

// Option is one setting and what it would bring.
type Option struct {
	Store       int64   `json:"store_bytes"`
	Budget      float64 `json:"replicas_per_node"`
	HitRatio    float64 `json:"hit_ratio"`
	SavedBytes  int64   `json:"saved_bytes"`
	SavedShare  float64 `json:"saved_share"`
	MeanHops    float64 `json:"mean_hops"`
	MaxOverMean float64 `json:"max_over_mean"`
	// TooLarge is how many of the URLs that are asked for again do not fit the store.
	TooLarge int `json:"too_large"`
}

// Plan is every option, and the cheapest that is as good as any.
type Plan struct {
	Options []Option `json:"options"`
	Chosen  Option   `json:"chosen"`
	Flags   string   `json:"flags"`
	// Tunnels is the traffic that the options leave out.
	Tunnels Tunnels `json:"tunnels"`
}

// Make simulates each store size with each budget. A log of tunnels alone has no options.
func Make(q Question) Plan {
	p := Plan{Options: []Option{}, Tunnels: tunnelsOf(q.Trace)}
	if len(q.Trace.Requests) == 0 {
		return p
	}
	if q.Weights == nil {
		q.Weights = []float64{1}
	}
	repeated := repeatedSizes(q.Trace)
	o, w, _ := sim.Prepare(sim.Kademlia, q.Nodes, q.Trace, q.Seed)
	for _, store := range q.Stores {
		fitting, _ := slices.BinarySearch(repeated, largestIn(store)-overhead+1)
		for _, budget := range slices.Sorted(slices.Values(q.Budgets)) {
			settings := sim.Daemon(max(int(q.Rate*sim.IntervalSeconds), 1))
			settings.Store, settings.ReplicasPerNode, settings.Overhead = store, budget, overhead
			settings.Largest, settings.Weights = largestIn(store), q.Weights
			t := sim.NewCluster(o, w, settings, sim.NewRandom(q.Seed, 3)).HalvesAsLogged()
			p.Options = append(p.Options, Option{
				Store: store, Budget: budget, HitRatio: t.HitRatio(), MeanHops: t.MeanHops, MaxOverMean: t.MaxOverMean, TooLarge: len(repeated) - fitting,
				SavedBytes: t.Bytes - t.OriginBytes, SavedShare: float64(t.Bytes-t.OriginBytes) / float64(max(t.Bytes, 1)),
			})
			q.Progress(len(p.Options), len(q.Stores)*len(q.Budgets))
		}
	}
	p.Chosen = choose(p.Options)
	const mebibyte = 1 << 20
	replicas := fmt.Sprint("--replicas-per-node ", p.Chosen.Budget)
	if p.Chosen.Budget == 0 {
		replicas = "--policy off"
	}
	p.Flags = fmt.Sprintf("--disk %dMiB %s", (p.Chosen.Store+mebibyte-1)/mebibyte, replicas)
	return p
}

// choose narrows the options down, by what matters most first. They come cheapest first.
func choose(options []Option) Option {
	options = slices.Clone(options)
	narrow := func(cost func(Option) float64, near func(least float64) float64) {
		least := cost(options[0])
		for _, o := range options {
			least = min(least, cost(o))
		}
		options = slices.DeleteFunc(options, func(o Option) bool { return cost(o) > near(least) })
	}
	narrow(func(o Option) float64 { return -o.SavedShare }, func(least float64) float64 { return least + nearRatio })
	narrow(func(o Option) float64 { return -o.HitRatio }, func(least float64) float64 { return least + nearRatio })
	narrow(func(o Option) float64 { return float64(o.Store) }, func(least float64) float64 { return least })
	narrow(func(o Option) float64 { return o.MeanHops }, func(least float64) float64 { return least + nearHops })
	narrow(func(o Option) float64 { return o.MaxOverMean }, func(least float64) float64 { return least * nearLoad })
	return options[0]
}
