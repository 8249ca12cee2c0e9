// Package study is what the simulations of the papers share: their settings, and runs over seeds.
package study

import (
	"runtime"

	"golang.org/x/sync/errgroup"

	"github.com/pcache/pcache/internal/lab/report"
	"github.com/pcache/pcache/internal/lab/trace"
)

// Settings says how to rerun a paper.
type Settings struct {
	// Seed is the first of Seeds consecutive ones.
	Seed  uint64
	Seeds int
	// Small shrinks every experiment to seconds, for tests and a first look.
	Small bool
	// Trace, called TraceName, drives the experiments for which the paper used one.
	Trace     *trace.Trace
	TraceName string
	// Progress, if set, hears of each experiment as it begins.
	Progress func(experiment string)
}

// Begin announces an experiment.
func (s Settings) Begin(experiment string) {
	if s.Progress != nil {
		s.Progress(experiment)
	}
}

// Pick returns the value for the settings' size.
func Pick[T any](s Settings, full, small T) T {
	if s.Small {
		return small
	}
	return full
}

// Each returns a run's result for each seed, using every core.
func Each[T any](s Settings, run func(seed uint64) T) []T {
	results := make([]T, s.Seeds)
	var runs errgroup.Group
	runs.SetLimit(runtime.GOMAXPROCS(0))
	for i := range results {
		runs.Go(func() error {
			results[i] = run(s.Seed + uint64(i))
			return nil
		})
	}
	_ = runs.Wait() // none fails
	return results
}

// Spread summarises one number of each result.
func Spread[T any](results []T, number func(T) float64) report.Value {
	samples := make([]float64, len(results))
	for i, result := range results {
		samples[i] = number(result)
	}
	return report.Over(samples...)
}
