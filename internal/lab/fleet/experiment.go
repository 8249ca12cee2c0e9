package fleet

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"time"

	"github.com/dustin/go-humanize"

	"github.com/pcache/pcache/internal/lab/report"
)

// rateWindow is the span over which a point of a history is averaged.
const rateWindow = 2 * scrapeEvery

// systems are the three ways to run the same nodes.
var systems = []system{
	{"No cooperation", true, []string{"PCACHE_SECRET=", "PCACHE_JOIN="}},
	{"Squirrel", false, []string{"PCACHE_POLICY=off"}},
	{"PCache", false, []string{"PCACHE_POLICY=max-perf"}},
}

type system struct {
	name  string
	alone bool
	env   []string
}

// Experiment is the deployment experiment of the PCache paper's §5.4.
type Experiment struct {
	Nodes int
	// Stores are sizes of one node's store, in bytes and rising. Hops and load are followed with the last.
	Stores []int64
	Load   Load
}

// findings collects the runs of an Experiment.
type findings struct {
	hops, overloading, hitRatio, bandwidth report.Figure
	runs                                   report.Table
}

// Experiment replays the trace through a new cluster for each system and store size.
func (p *Project) Experiment(ctx context.Context, e Experiment) (report.Report, error) {
	const seconds, store = "Seconds into the replay", "Store of one node, MiB"
	f := findings{
		hops:        report.Figure{Name: "hops", Title: "Hops over time", XLabel: seconds, YLabel: "Mean hops"},
		overloading: report.Figure{Name: "overloading", Title: "Overloading rate over time", XLabel: seconds, YLabel: "Busiest node ÷ mean"},
		hitRatio:    report.Figure{Name: "hit-ratio", Title: "Hit ratio against store size", XLabel: store, YLabel: "Hit ratio, %"},
		bandwidth:   report.Figure{Name: "bandwidth", Title: "External bandwidth against store size", XLabel: store, YLabel: "From the origin, MiB"},
		runs:        report.Table{Title: "Every run", Note: "Hops and the overloading rate are over the second half of the replay."},
	}
	f.runs.Add("System", "Store", "Requests", "Wrong", "Failed", "Hit ratio, %", "From the origin, MiB", "Mean hops", "Overloading rate")
	for i, size := range e.Stores {
		for j, s := range systems {
			p.Note("run %d of %d: %s with stores of %s", i*len(systems)+j+1, len(e.Stores)*len(systems), s.name, humanize.IBytes(uint64(size)))
			const overhead = 160 << 20
			run := *p
			run.Env = slices.Concat(p.Env, s.env, []string{
				fmt.Sprint("PCACHE_MEMORY=", size), "PCACHE_DISK=0", fmt.Sprint("NODE_MEMORY_LIMIT=", overhead+2*size),
				"PCACHE_INTERVAL=" + cmp.Or(os.Getenv("PCACHE_INTERVAL"), "5s"),
				"PROXY_PORT=0", "DASHBOARD_PORT=0", "PROMETHEUS_PORT=0",
			})
			if err := errors.Join(f.measure(ctx, &run, e, s, size), run.Down(context.WithoutCancel(ctx))); err != nil {
				return report.Report{}, err
			}
		}
	}
	return report.Report{
		Title: "The deployment experiment",
		Method: fmt.Sprintf("%s through %d containers, each request to one at random. Every run starts empty, with stores in memory. All figures are "+
			"Prometheus's. The two histories are with the largest store, and each of their points covers %v.", report.Code(filepath.Base(e.Load.Trace)), e.Nodes, rateWindow),
		Figures: []report.Figure{f.hops, f.overloading, f.hitRatio, f.bandwidth},
		Tables:  []report.Table{f.runs},
	}, nil
}

func (f *findings) measure(ctx context.Context, p *Project, e Experiment, s system, size int64) error {
	if err := p.Down(ctx); err != nil { // whatever a killed experiment left
		return err
	}
	if _, err := p.Up(ctx, e.Nodes, false); err != nil {
		return err
	}
	prom, err := p.Prometheus(ctx)
	if err == nil && !s.alone {
		err = p.awaitOneCluster(ctx, prom, e.Nodes)
	}
	if err != nil {
		return err
	}
	replayed, err := p.Replay(ctx, e.Load)
	if err != nil {
		return err
	}
	began, ended := replayed.Ended.Add(-time.Duration(replayed.Seconds*float64(time.Second))), replayed.Ended
	if ended.Sub(began) < rateWindow {
		return fmt.Errorf("the replay took under %v, too short for Prometheus; lower --rate", rateWindow)
	}

	const mebibyte = 1 << 20
	hitRatio, external := 100*replayed.Prometheus.HitRate(), replayed.Prometheus.OriginBytes/mebibyte
	f.hitRatio.Add(s.name, float64(size)/mebibyte, report.Over(hitRatio))
	f.bandwidth.Add(s.name, float64(size)/mebibyte, report.Over(external))
	row := []string{s.name, humanize.IBytes(uint64(size)), fmt.Sprint(replayed.Requests), fmt.Sprint(replayed.Wrong), fmt.Sprint(replayed.Failed), report.Number(hitRatio), report.Number(external)}
	for _, followed := range []struct {
		figure *report.Figure
		query  string
	}{
		{&f.hops, `sum(rate(pcache_lookup_hops_sum%[1]s)) / (sum(rate(pcache_lookup_hops_count%[1]s)) > 0)`},
		{&f.overloading, `max(sum by (instance) (rate(pcache_answered_total%[1]s))) / (avg(sum by (instance) (rate(pcache_answered_total%[1]s))) > 0)`},
	} {
		secondHalf := fmt.Sprintf("[%dms] @ %d", max(ended.Sub(began)/2, rateWindow).Milliseconds(), ended.Unix())
		settled, err := prom.Value(ctx, fmt.Sprintf(followed.query, secondHalf)+" or vector(0)")
		if err != nil {
			return err
		}
		row = append(row, report.Number(settled))
		if size != slices.Max(e.Stores) {
			continue
		}
		history, err := prom.history(ctx, fmt.Sprintf(followed.query, "["+rateWindow.String()+"]"), began.Add(scrapeEvery), ended)
		if err != nil {
			return err
		}
		for _, sample := range history {
			followed.figure.Add(s.name, sample.Timestamp.Time().Sub(began).Round(time.Second).Seconds(), report.Over(float64(sample.Value)))
		}
	}
	f.runs.Add(row...)
	return replayed.Report.Err()
}
