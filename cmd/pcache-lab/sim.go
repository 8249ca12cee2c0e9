package main

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"math"
	"slices"

	"github.com/pcache/pcache/internal/lab/sim"
)

// maxSimNodes bounds the memory of the routing tables, at about 1.5 KiB a node.
const maxSimNodes = 2_000_000

// maxSimWeight keeps a store's size in range.
const maxSimWeight = 4096

type simCommand struct {
	Overlay    string   `help:"One of ${enum}." enum:"${overlays}" default:"kademlia"`
	Nodes      int      `help:"How many nodes." required:"" placeholder:"N"`
	Trace      string   `help:"${trace_help}" required:"" placeholder:"T"`
	Placement  string   `help:"One of ${enum}." enum:"${placements},daemon" default:"acceleration"`
	Replicas   int      `help:"MAX_PERF: place so many replicas." xor:"policy" placeholder:"L"`
	TargetHops *float64 `help:"MIN_COST: find the fewest replicas for this mean." xor:"policy,learning" placeholder:"H"`

	Interval  int       `group:"As the daemon" help:"Learn popularity as requests come, with so many in an interval. Hops and load are then over the second half." xor:"learning" placeholder:"N"`
	KeepLocal bool      `group:"As the daemon" help:"Askers keep copies."`
	Links     int       `group:"As the daemon" help:"Each node links to so many popular homes." placeholder:"N"`
	Weights   []float64 `group:"As the daemon" help:"The nodes' weights under --placement daemon, dealt in turn (default: 1)." placeholder:"W"`
}

// checkWeights takes the weights that are dealt to so many nodes.
func checkWeights(weights []float64, nodes int) error {
	switch {
	case len(weights) == 0:
		return nil
	case len(weights) > nodes:
		return fmt.Errorf("--weights has %d values, for only %d nodes", len(weights), nodes)
	case slices.ContainsFunc(weights, func(w float64) bool { return !(w >= 0 && w <= maxSimWeight) }) || slices.Max(weights) == 0:
		return fmt.Errorf("--weights must be numbers from 0 to %d, and not all 0", maxSimWeight)
	}
	return nil
}

func checkSimNodes(nodes int) error {
	if nodes < 1 || nodes > maxSimNodes {
		return fmt.Errorf("--nodes must be from 1 to %s", count(maxSimNodes))
	}
	return nil
}

func (c *simCommand) Validate() error {
	switch {
	case c.Replicas < 0 || c.Replicas > sim.MaxReplicas:
		return fmt.Errorf("--replicas must be from 0 to %s", count(sim.MaxReplicas))
	case c.TargetHops != nil && (*c.TargetHops < 0 || math.IsNaN(*c.TargetHops)):
		return errors.New("--target-hops must be a number from 0 up")
	case c.Interval < 0 || c.Links < 0:
		return errors.New("--interval and --links must not be negative")
	case c.Interval == 0 && (c.KeepLocal || c.Links > 0):
		return errors.New("--keep-local and --links need --interval")
	case c.Placement == "daemon" && (c.Interval == 0 || c.Overlay != "kademlia"):
		return errors.New("--placement daemon needs --interval, and no --overlay but kademlia")
	case c.Placement != "daemon" && len(c.Weights) > 0:
		return errors.New("--weights needs --placement daemon")
	}
	return cmp.Or(checkSimNodes(c.Nodes), checkWeights(c.Weights, c.Nodes))
}

func (c *simCommand) Run(ctx context.Context, l *lab) error {
	t, err := l.loadRequests(ctx, c.Trace)
	if err != nil {
		return err
	}
	if c.Placement == "daemon" && len(c.Weights) == 0 {
		c.Weights = []float64{1}
	}
	r, err := await(ctx, l, "simulating", func() (sim.Result, error) {
		o, w, random := sim.Prepare(sim.Overlays[c.Overlay], c.Nodes, t, l.seed)
		place := sim.Placements[c.Placement]
		switch {
		case c.Interval > 0:
			return sim.NewCluster(o, w, sim.Settings{
				Placement: place, Weights: c.Weights, ReplicasPerNode: float64(c.Replicas) / float64(c.Nodes), Interval: c.Interval,
				Relief: sim.ArrivalTimes, KeepLocal: c.KeepLocal, Links: c.Links,
			}, random).Halves().Result, nil
		case c.TargetHops != nil:
			return sim.NewLookups(o, w, random).MinCost(place, *c.TargetHops)
		}
		return sim.NewLookups(o, w, random).MaxPerf(place, c.Replicas), nil
	})
	if err != nil {
		return err
	}
	return l.print(r, table{
		{"Mean hops", fmt.Sprintf("%.3f", r.MeanHops)},
		{"Replicas", count(r.Replicas)},
		{"Busiest node", fmt.Sprintf("%.2f times the mean load", r.MaxOverMean)},
	})
}
