package main

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"math"
	"slices"
	"strings"

	"github.com/pcache/pcache/internal/lab/plan"
)

type planCommand struct {
	Trace   string     `help:"${trace_help}" required:"" placeholder:"T"`
	Nodes   int        `help:"How many nodes." required:"" placeholder:"N"`
	Stores  []byteSize `help:"Sizes of one node's store (default: those that add up to from 1/16 to 4 times the trace's distinct bytes, and fit its files)." placeholder:"SIZE"`
	Budgets []float64  `help:"Values of --replicas-per-node." default:"0,25,200"`
	Weights []float64  `help:"The machines' sizes as multiples of a store, dealt to the nodes in turn, such as 1,1,8. A machine of 0 is given no share." placeholder:"W"`
	Rate    float64    `help:"The whole cluster's requests a second when it is busy." default:"50"`
}

func (c *planCommand) Validate() error {
	if !(c.Rate > 0 && c.Rate < 1e8) {
		return errors.New("--rate must be a number above 0")
	}
	if len(c.Budgets) == 0 || slices.ContainsFunc(c.Budgets, func(budget float64) bool { return !(budget >= 0 && budget < math.MaxInt32) }) {
		return errors.New("--budgets must be numbers from 0 up")
	}
	return cmp.Or(checkSimNodes(c.Nodes), checkWeights(c.Weights, c.Nodes))
}

func (c *planCommand) Run(ctx context.Context, l *lab) error {
	t, err := l.loadTrace(ctx, c.Trace)
	if err == nil && t.Tunnels.Count == 0 {
		err = t.CheckNotEmpty()
	}
	if err != nil {
		return err
	}
	stores := storeSizes(c.Stores, t.Summary().UniqueBytes, c.units(), 1.0/16, 0.25, 1, 4)
	if len(c.Stores) == 0 {
		stores = plan.FitStores(stores, t, c.units())
	}
	progress := l.progress("simulating")
	p, err := await(ctx, l, "", func() (plan.Plan, error) {
		defer progress.clear()
		return plan.Make(plan.Question{
			Trace: t, Nodes: c.Nodes, Stores: stores,
			Budgets: c.Budgets, Weights: c.Weights, Rate: c.Rate, Seed: l.seed, Progress: progress.update,
		}), nil
	})
	if err != nil {
		return err
	}
	return l.print(p, append(optionRows(p, c.Weights), tunnelRows(p.Tunnels)...))
}

// units returns how many stores of weight 1 the machines add up to.
func (c *planCommand) units() int {
	if len(c.Weights) == 0 {
		return c.Nodes
	}
	var sum float64
	for n := range c.Nodes {
		sum += c.Weights[n%len(c.Weights)]
	}
	return int(math.Ceil(sum))
}

func optionRows(p plan.Plan, weights []float64) table {
	if len(p.Options) == 0 {
		return table{{"No line is a GET answered 200 or 304, so the log cannot size a store."}}
	}
	rows := table{strings.Split("Store of a node,Replicas a node,Hit ratio,Uplink saved,Hops,Busiest ÷ mean", ",")}
	for _, o := range p.Options {
		rows = append(rows, []string{size(o.Store), fmt.Sprint(o.Budget), percent(o.HitRatio),
			percent(o.SavedShare) + " (" + size(o.SavedBytes) + ")", fmt.Sprintf("%.2f", o.MeanHops), fmt.Sprintf("%.1f", o.MaxOverMean)})
	}
	rows = append(rows, nil, []string{"These take every response for cacheable and unchanging, so they are upper bounds."})
	if p.Chosen.TooLarge > 0 {
		rows = append(rows, []string{"URLs that are asked for again, but too large for the store below: " + count(p.Chosen.TooLarge) + "."})
	}
	rows = append(rows, []string{"For a period as long as the log's, use: pcached " + p.Flags})
	if len(weights) > 0 {
		rows = append(rows, []string{"That is for a machine of weight 1. Multiply --disk by each other machine's weight, or give it --weight 0."})
	}
	return rows
}

func tunnelRows(t plan.Tunnels) table {
	if t.Count == 0 {
		return nil
	}
	rows := table{nil,
		{fmt.Sprintf("CONNECT tunnels are %s of the log's bytes (%s) and %s of its lines.", percent(t.ByteShare), size(t.Bytes), percent(t.LineShare))},
		{"The plan leaves them out: a node caches HTTPS only for the hosts in --intercept."},
	}
	if len(t.Hosts) == 0 {
		return rows
	}
	rows = append(rows, nil, []string{"Host", "Tunnels", "Bytes", "Share of the log", "Preset"})
	for _, h := range t.Hosts {
		rows = append(rows, []string{h.Host, count(h.Count), size(h.Bytes), percent(h.ByteShare), cmp.Or(h.Preset, "-")})
	}
	rows = append(rows, nil)
	if len(t.Presets) > 0 {
		rows = append(rows, []string{"To cache the hosts that have a preset, add: --intercept " + strings.Join(t.Presets, ",")})
	}
	return append(rows, []string{"A host with no preset is worth adding to --intercept by name if many machines fetch the same files from it."})
}
