// Package doctor checks that a node can work with its settings on this machine,
// and says how to mend what fails. It changes no settings, leaves no files and
// never joins the cluster.
package doctor

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"net/url"
	"sync/atomic"
	"time"

	"github.com/pcache/pcache/internal/node"
)

// Verdict is how a check ended.
type Verdict uint8

// The verdicts. Only Failed means that the node will not do what its settings ask.
const (
	OK Verdict = iota
	Warning
	Failed
)

func (v Verdict) String() string { return [...]string{"ok", "warn", "FAIL"}[v] }

// Finding is one line of the report. Mend says how to fix the problem, and is set unless the verdict is OK.
type Finding struct {
	Check      string
	Verdict    Verdict
	Text, Mend string
}

func ok(format string, args ...any) Finding { return Finding{Text: fmt.Sprintf(format, args...)} }

func warn(format string, args ...any) Finding {
	return Finding{Verdict: Warning, Text: fmt.Sprintf(format, args...)}
}

func fail(format string, args ...any) Finding {
	return Finding{Verdict: Failed, Text: fmt.Sprintf(format, args...)}
}

func (f Finding) mend(format string, args ...any) Finding {
	f.Mend = fmt.Sprintf(format, args...)
	return f
}

func (f Finding) of(check string) Finding {
	f.Check = check
	return f
}

// Config is what to examine.
type Config struct {
	Node node.Config
	// SecretFile is where the secret came from, or empty if not from a file.
	SecretFile string
	// ParentIsLocal is whether the upstream proxy is on loopback.
	ParentIsLocal bool
	// URL, if set, is fetched to test that the node can reach origins, and would cache it.
	URL *url.URL
	// Timeout bounds each wait for the network or the disk.
	Timeout time.Duration
}

// exam holds the state of one run of the checks.
type exam struct {
	Config
	occupants
	// reached says that the origin of URL has answered without an error. A stage that is stuck may set it late.
	reached atomic.Bool
}

// Run makes every check, and reports each finding as it comes.
func Run(ctx context.Context, cfg Config, report func(Finding)) {
	// A stage waits at most a few times, so only a call that cannot be
	// cancelled, such as one to a dead network disk, reaches this limit.
	limit := 4 * cfg.Timeout
	stuck := fail("did not finish in %v", limit).mend("see whether the disk that holds --dir responds, or raise --timeout")

	found, finished := within(limit, func() occupants { return findOccupants(ctx, cfg) })
	if !finished {
		report(stuck.of("folder"))
		return
	}
	e := &exam{Config: cfg, occupants: found}
	for _, stage := range []struct {
		name  string
		check func(context.Context) []Finding
	}{
		{"node", e.checkNode}, {"ports", e.checkPorts}, {"folder", e.checkFolder}, {"access log", e.checkAccessLog},
		{"secret", e.checkSecret}, {"join", e.checkJoins}, {"fetch", e.checkFetches}, {"caching", e.checkURLIsCached},
	} {
		findings, finished := within(limit, func() []Finding { return stage.check(ctx) })
		if ctx.Err() != nil {
			return
		}
		if !finished {
			findings = []Finding{stuck}
		}
		for _, f := range findings {
			report(f.of(cmp.Or(f.Check, stage.name)))
		}
	}
}

// within runs work, and stops waiting for it after limit.
func within[T any](limit time.Duration, work func() T) (result T, finished bool) {
	done := make(chan T, 1)
	go func() { done <- work() }()
	select {
	case result = <-done:
		return result, true
	case <-time.After(limit):
		return result, false
	}
}

// cause returns the innermost error. That drops the operation, path and URL,
// which a finding either names itself or must not show.
func cause(err error) error {
	for inner := errors.Unwrap(err); inner != nil; inner = errors.Unwrap(err) {
		err = inner
	}
	return err
}
