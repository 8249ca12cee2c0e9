package main

import (
	"context"
	"fmt"
	"time"

	"github.com/pcache/pcache/internal/lab/trace"
)

// slowLoad is how long a trace may take before the user is told why nothing happens.
const slowLoad = 2 * time.Second

type traceCommand struct {
	File string `arg:"" help:"${trace_help}"`
}

// Run prints the trace's figures.
func (c *traceCommand) Run(ctx context.Context, l *lab) error {
	t, err := l.loadTrace(ctx, c.File)
	if err != nil {
		return err
	}
	s := t.Summary()
	return l.print(s, table{
		{"Format", s.Format},
		{"Requests", count(s.Requests) + " (" + size(s.Bytes) + ")"},
		{"Distinct URLs", count(s.URLs) + " (" + size(s.UniqueBytes) + ")"},
		{"Top URL", count(s.Top) + " requests"},
		{"Entropy", fmt.Sprintf("%.2f bits", s.EntropyBits)},
		{"Ignored", count(s.Ignored) + " lines that are not a GET answered 200 or 304"},
		{"Skipped", count(s.Skipped) + " malformed lines"},
	})
}

// loadTrace reads a trace and names its malformed lines.
func (l *lab) loadTrace(ctx context.Context, spec string) (*trace.Trace, error) {
	var t *trace.Trace
	loaded := make(chan error, 1)
	// A read from a pipe cannot be cancelled, so an interruption leaves it behind.
	go func() {
		var err error
		t, err = trace.Load(spec, l.seed)
		loaded <- err
	}()
	for slow := time.After(slowLoad); ; {
		select {
		case <-slow:
			l.notef("reading %s", spec)
		case <-ctx.Done():
			return nil, ctx.Err()
		case err := <-loaded:
			if err == nil {
				l.nameMalformed(spec, t)
			}
			return t, err
		}
	}
}

func (l *lab) nameMalformed(spec string, t *trace.Trace) {
	for _, line := range t.Malformed {
		l.notef("%s: line %d is malformed, skipped: %q", spec, line.Number, line.Start)
	}
	if more := t.Skipped - len(t.Malformed); more > 0 {
		l.notef("%s: skipped %s more malformed lines", spec, count(more))
	}
}
