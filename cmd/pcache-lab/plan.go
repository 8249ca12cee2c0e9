package main

import (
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
	Stores  []byteSize `help:"Sizes of one node's store (default: those that add up to from 1/16 to 4 times the trace's distinct bytes)." placeholder:"SIZE"`
	Budgets []float64  `help:"Values of --replicas-per-node." default:"0,25,200"`
	Rate    float64    `help:"The whole cluster's requests a second when it is busy." default:"50"`
}

func (c *planCommand) Validate() error {
	if !(c.Rate > 0 && c.Rate < 1e8) {
		return errors.New("--rate must be a number above 0")
	}
	if len(c.Budgets) == 0 || slices.ContainsFunc(c.Budgets, func(budget float64) bool { return !(budget >= 0 && budget < math.MaxInt32) }) {
		return errors.New("--budgets must be numbers from 0 up")
	}
	return checkSimNodes(c.Nodes)
}

func (c *planCommand) Run(ctx context.Context, l *lab) error {
	t, err := l.loadRequests(ctx, c.Trace)
	if err != nil {
		return err
	}
	progress := l.progress("simulating")
	p, err := await(ctx, l, "", func() (plan.Plan, error) {
		defer progress.clear()
		return plan.Make(plan.Question{
			Trace: t, Nodes: c.Nodes, Stores: storeSizes(c.Stores, t.Summary().UniqueBytes, c.Nodes, 1.0/16, 0.25, 1, 4),
			Budgets: c.Budgets, Rate: c.Rate, Seed: l.seed, Progress: progress.update,
		}), nil
	})
	if err != nil {
		return err
	}
	rows := table{strings.Split("Store of a node,Replicas a node,Hit ratio,Uplink saved,Hops,Busiest ÷ mean", ",")}
	for _, o := range p.Options {
		rows = append(rows, []string{size(o.Store), fmt.Sprint(o.Budget), percent(o.HitRatio),
			percent(o.SavedShare) + " (" + size(o.SavedBytes) + ")", fmt.Sprintf("%.2f", o.MeanHops), fmt.Sprintf("%.1f", o.MaxOverMean)})
	}
	return l.print(p, append(rows, nil,
		[]string{"These take every response for cacheable and unchanging, so they are upper bounds."},
		[]string{"For a period as long as the log's, use: pcached " + p.Flags}))
}
