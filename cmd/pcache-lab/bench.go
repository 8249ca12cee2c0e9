package main

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/pcache/pcache/internal/lab/bench"
	"github.com/pcache/pcache/internal/lab/report"
)

type benchCommand struct {
	Only     []string      `help:"Some of ${works} (default: all)." placeholder:"WORK"`
	Proxies  []string      `help:"Some of pcached, squid, trafficserver and nginx (default: all)." placeholder:"NAME"`
	Rounds   int           `help:"How often each proxy does each work." default:"3"`
	Duration time.Duration `help:"How long one measurement lasts." default:"2s"`
	Trace    string        `help:"${trace_help}" default:"zipf:0.9:2000:10000" placeholder:"T"`
	Pcached  string        `help:"The daemon; by default the one beside this program, or else on PATH." placeholder:"PATH"`
}

func (c *benchCommand) Validate() error {
	if c.Rounds < 1 || c.Duration <= 0 || c.Duration > time.Minute {
		return errors.New("--rounds must be above 0, and --duration above 0 and at most 1m")
	}
	return errors.Join(someOf("--only", &c.Only, bench.WorkNames()), someOf("--proxies", &c.Proxies, bench.ProxyNames()))
}

// someOf checks a choice of names, and turns none into all.
func someOf(flag string, chosen *[]string, known []string) error {
	for _, name := range *chosen {
		if !slices.Contains(known, name) {
			return fmt.Errorf("%s: %q is none of %s", flag, name, strings.Join(known, ", "))
		}
	}
	if len(*chosen) == 0 {
		*chosen = known
	}
	return nil
}

// Run fails on a wrong answer, but not on a missed target.
func (c *benchCommand) Run(ctx context.Context, l *lab) error {
	t, err := l.loadTrace(ctx, c.Trace)
	if err != nil {
		return err
	}
	results, err := bench.Run(ctx, bench.Config{
		Works: c.Only, Proxies: c.Proxies, Rounds: c.Rounds, Duration: c.Duration, Trace: t, Pcached: c.Pcached,
		Progress: func(work string, round int) { l.notef("%s: round %d of %d", work, round, c.Rounds) },
	})
	if len(results) == 0 {
		return err
	}
	return errors.Join(l.print(struct {
		Works []bench.Result `json:"works"`
	}{results}, slices.Concat(benchFigures(results), benchChecks(results))), err)
}

func benchFigures(results []bench.Result) (rows table) {
	memory := func(bytes int64) string {
		if bytes == 0 {
			return "-"
		}
		return size(bytes)
	}
	for _, r := range results {
		rows = append(rows, []string{r.Title, "Requests/CPU-s", "MiB/CPU-s", "MiB/s", "CPU s", "Hits", "p50 ms", "p99 ms", "RSS", "PSS"})
		for _, s := range r.Sides {
			rows = append(rows, []string{
				"  " + s.Name, s.Rate.String(), report.Number(s.ByteRate.Mean / (1 << 20)), report.Number(s.Throughput.Mean / (1 << 20)),
				fmt.Sprintf("%.2f", s.CPU.Mean), fmt.Sprintf("%.2f%%", 100*s.HitRatio.Mean),
				report.Number(s.P50.Mean), report.Number(s.P99.Mean), memory(s.RSS), memory(s.PSS),
			})
		}
		rows = append(rows, nil)
	}
	return rows
}

func benchChecks(results []bench.Result) (rows table) {
	for _, r := range results {
		for _, c := range r.Checks {
			value, verdict := c.Value.String(), ""
			if c.Against != "" {
				value += " × " + c.Against
			}
			if c.Met != nil {
				verdict = "no"
				if *c.Met {
					verdict = "yes"
				}
			}
			rows = append(rows, []string{r.Title, c.Side, c.Figure, value, c.Target, verdict})
		}
	}
	if len(rows) == 0 {
		return nil
	}
	return append(table{{"Work", "Of", "Figure", "Measured", "Target", "Met"}}, rows...)
}
