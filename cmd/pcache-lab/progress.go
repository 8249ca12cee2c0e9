package main

import (
	"context"
	"os"
	"time"

	"github.com/schollz/progressbar/v3"
	"golang.org/x/term"
)

// quietEvery spaces the lines that stand in for a bar in a log.
const quietEvery = 10 * time.Second

// slowWork is how long work may take before the user is told why nothing happens.
const slowWork = 2 * time.Second

// await runs work that cannot be cancelled, and leaves it behind on an interruption. what, if set, names it once it is slow.
func await[T any](ctx context.Context, l *lab, what string, work func() (T, error)) (none T, _ error) {
	var result T
	done := make(chan error, 1)
	go func() {
		var err error
		result, err = work()
		done <- err
	}()
	for slow := time.After(slowWork); ; {
		select {
		case <-slow:
			if what != "" {
				l.notef("%s", what)
			}
		case <-ctx.Done():
			return none, ctx.Err()
		case err := <-done:
			return result, err
		}
	}
}

// progress shows long work on standard error: a bar on a terminal, and
// otherwise a line now and then.
type progress struct {
	lab      *lab
	what     string
	terminal bool
	bar      *progressbar.ProgressBar
	lastLine time.Time
}

func (l *lab) progress(what string) *progress {
	file, ok := l.stderr.(*os.File)
	return &progress{lab: l, what: what, terminal: ok && term.IsTerminal(int(file.Fd()))}
}

func (p *progress) update(done, total int) {
	switch {
	case p.terminal:
		p.draw(done, total)
	case p.lastLine.IsZero():
		p.lastLine = time.Now()
	case time.Since(p.lastLine) >= quietEvery:
		p.lastLine = time.Now()
		p.lab.notef("%s: %s of %s", p.what, count(done), count(total))
	}
}

func (p *progress) draw(done, total int) {
	if p.bar == nil {
		p.bar = progressbar.NewOptions(total,
			progressbar.OptionSetWriter(p.lab.stderr),
			progressbar.OptionSetDescription(p.what),
			progressbar.OptionSetWidth(25),
			progressbar.OptionShowCount(),
			progressbar.OptionThrottle(100*time.Millisecond),
			progressbar.OptionClearOnFinish(),
		)
	}
	_ = p.bar.Set(done) // a broken display is no reason to stop the work
}

// step is update for work in several steps, each with a bar of its own.
func (p *progress) step(what string, done, total int) {
	if what != p.what {
		p.clear()
		p.what, p.bar = what, nil
	}
	p.update(done, total)
}

// clear removes the bar, to make way for other output.
func (p *progress) clear() {
	if p.bar != nil {
		_ = p.bar.Clear()
	}
}
