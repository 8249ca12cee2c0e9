package main

import (
	"context"
	"errors"
	"os"
	"path/filepath"

	"github.com/pcache/pcache/internal/lab/papers/index"
	"github.com/pcache/pcache/internal/lab/papers/pcache"
	"github.com/pcache/pcache/internal/lab/papers/popcache"
	"github.com/pcache/pcache/internal/lab/papers/pring"
	"github.com/pcache/pcache/internal/lab/papers/proximity"
	"github.com/pcache/pcache/internal/lab/papers/squareroot"
	"github.com/pcache/pcache/internal/lab/report"
	"github.com/pcache/pcache/internal/lab/study"
)

var papers = map[string]func(study.Settings) report.Report{
	"pcache": pcache.Paper, "pring": pring.Paper, "popcache": popcache.Paper,
	"index": index.Paper, "square-root": squareroot.Paper, "proximity": proximity.Paper,
}

type paperCommand struct {
	Name  string `arg:"" help:"One of ${enum}." enum:"${papers}"`
	Out   string `help:"Where to write the tables and plots." required:"" placeholder:"DIR"`
	Trace string `help:"${trace_help} It stands in for the paper's own logs; the default is about as large and as skewed as the BU trace." placeholder:"T"`
	Seeds int    `help:"Over how many seeds to run each experiment." default:"3"`
	Small bool   `help:"Shrink the experiments to seconds."`
}

func (c *paperCommand) Validate() error {
	if c.Seeds < 1 || c.Seeds > 100 {
		return errors.New("--seeds must be from 1 to 100")
	}
	return nil
}

func (c *paperCommand) Run(ctx context.Context, l *lab) (err error) {
	s := study.Settings{Seed: l.seed, Seeds: c.Seeds, Small: c.Small, Progress: func(experiment string) { l.notef("%s", experiment) }}
	if c.Trace == "" {
		c.Trace = study.Pick(s, "zipf:0.93:25000:110000", "zipf:0.93:2500:11000")
	}
	if s.Trace, err = l.loadRequests(ctx, c.Trace); err != nil {
		return err
	}
	s.TraceName = filepath.Base(c.Trace)
	// Find out now, and not after the runs, if the report has nowhere to go.
	if err := os.MkdirAll(c.Out, 0o755); err != nil {
		return err
	}
	result, err := await(ctx, l, "", func() (report.Report, error) { return papers[c.Name](s), nil })
	if err != nil {
		return err
	}
	return l.publish(result, c.Out)
}
