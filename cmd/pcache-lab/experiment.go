package main

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"os"
	"slices"

	"github.com/dustin/go-humanize"

	"github.com/pcache/pcache/internal/lab/fleet"
	"github.com/pcache/pcache/internal/lab/report"
)

const (
	// experimentSeconds is how long a replay lasts if no rate is given.
	experimentSeconds = 100
	minStore          = 64 << 10
)

type experimentCommand struct {
	Nodes  int        `help:"How many nodes." default:"40" placeholder:"N"`
	Trace  string     `help:"A log file, or zipf:ALPHA:OBJECTS:REQUESTS." default:"zipf:0.9:20000:50000" placeholder:"T"`
	Stores []byteSize `help:"Sizes of one node's store (default: those that add up to 1/4, 1 and 4 times the trace's distinct bytes)." placeholder:"SIZE"`
	Out    string     `help:"Where to write the report." default:"report" placeholder:"DIR"`
	Load   loadFlags  `embed:""`
}

func (c *experimentCommand) Run(ctx context.Context, l *lab, parent *containersCommand) error {
	// Find out now, and not after the runs, if the report has nowhere to go.
	if err := errors.Join(fleet.CheckLimits(os.DirFS("/proc"), c.Nodes), os.MkdirAll(c.Out, 0o755)); err != nil {
		return err
	}
	load, summary, err := c.Load.forGenerator(ctx, l, c.Trace)
	if err != nil {
		return err
	}
	if c.Load.Rate == 0 {
		load.Flags = append(load.Flags, fmt.Sprint("--rate=", float64(min(cmp.Or(c.Load.Requests, summary.Requests), summary.Requests))/experimentSeconds))
	}
	p, done := parent.project(l)
	p.Name += "-experiment"
	result, err := p.Experiment(ctx, fleet.Experiment{Nodes: c.Nodes, Stores: storeSizes(c.Stores, summary.UniqueBytes, c.Nodes, 0.25, 1, 4), Load: load})
	if done(); err != nil {
		return err
	}
	return l.publish(result, c.Out)
}

// byteSize is a size as people type it.
type byteSize int64

func (b *byteSize) UnmarshalText(text []byte) error {
	n, err := humanize.ParseBytes(string(text))
	if err != nil || n < minStore || n > 1<<50 {
		return fmt.Errorf("%q is not a size from %s up, such as 512MiB", text, size(int64(minStore)))
	}
	*b = byteSize(n)
	return nil
}

// storeSizes returns the given ones in order, or else those with which the nodes together hold each share of the distinct bytes.
func storeSizes(given []byteSize, distinct int64, nodes int, shares ...float64) (sizes []int64) {
	for _, size := range given {
		sizes = append(sizes, int64(size))
	}
	if len(given) == 0 {
		for _, share := range shares {
			sizes = append(sizes, max(int64(share*float64(distinct))/int64(nodes), minStore))
		}
	}
	slices.Sort(sizes)
	return slices.Compact(sizes)
}

// publish writes a report, and says where.
func (l *lab) publish(r report.Report, dir string) error {
	path, err := r.Write(dir)
	if err != nil {
		return err
	}
	return l.print(r, table{{"Report", path}, {"Plots", count(len(r.Figures))}})
}
