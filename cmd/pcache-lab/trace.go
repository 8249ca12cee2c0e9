package main

import (
	"context"
	"fmt"

	"github.com/pcache/pcache/internal/lab/trace"
)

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
		{"Not modified", count(s.NotModified) + " of them, counted above at their URL's full size"},
		{"Distinct URLs", count(s.URLs) + " (" + size(s.UniqueBytes) + ")"},
		{"Top URL", count(s.Top) + " requests"},
		{"Entropy", fmt.Sprintf("%.2f bits", s.EntropyBits)},
		{"Ignored", count(s.Ignored) + " lines that are not a GET answered 200 or 304"},
		{"Skipped", count(s.Skipped) + " malformed lines"},
	})
}

// loadTrace reads a trace and names its malformed lines.
func (l *lab) loadTrace(ctx context.Context, spec string) (*trace.Trace, error) {
	t, err := await(ctx, l, "reading "+spec, func() (*trace.Trace, error) { return trace.Load(spec, l.seed) })
	if err == nil {
		l.nameMalformed(spec, t)
	}
	return t, err
}

// loadRequests is loadTrace for work that needs at least one request.
func (l *lab) loadRequests(ctx context.Context, spec string) (*trace.Trace, error) {
	t, err := l.loadTrace(ctx, spec)
	if err == nil {
		err = t.CheckNotEmpty()
	}
	return t, err
}

func (l *lab) nameMalformed(spec string, t *trace.Trace) {
	for _, line := range t.Malformed {
		l.notef("%s: line %d is malformed, skipped: %q", spec, line.Number, line.Start)
	}
	if more := t.Skipped - len(t.Malformed); more > 0 {
		l.notef("%s: skipped %s more malformed lines", spec, count(more))
	}
}
