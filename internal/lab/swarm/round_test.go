package swarm

import (
	"context"
	"errors"
	"slices"
	"testing"
	"testing/synctest"
	"time"

	"github.com/pcache/pcache/internal/lab/origin"
	"github.com/pcache/pcache/internal/lab/replay"
)

// scripted brings one byte to a fast host after 2 s, and to a slow one after 20 s.
type scripted struct {
	system
	// fails holds the error with which a host's download ends, even a cancelled one.
	fails map[string]error
}

func (scripted) publish(context.Context, origin.Object) error { return nil }
func (scripted) retire(context.Context, origin.Object) error  { return nil }

func (s scripted) fetch(ctx context.Context, host machine, _ origin.Object, m *meter) error {
	wait := 2 * time.Second
	if host.slow {
		wait = 20 * time.Second
	}
	err := replay.Sleep(ctx, wait)
	if err == nil {
		m.add(time.Now(), 1)
	}
	return errors.Join(s.fails[host.name], err)
}

func TestRound(t *testing.T) {
	finished := func(seconds float64) Download { return Download{Seconds: seconds, StallSeconds: seconds, Bytes: 1} }
	cancelled := func(seconds float64) Download {
		return Download{Seconds: seconds, StallSeconds: seconds, Cancelled: true}
	}
	for name, test := range map[string]struct {
		change  func(*Config)
		fails   map[string]error
		seconds float64
		slow    Download
		err     string
	}{
		"at once":          {seconds: 2, slow: cancelled(2)},
		"a head start":     {change: func(c *Config) { c.HeadStart = time.Second }, seconds: 3, slow: cancelled(3)},
		"waiting for slow": {change: func(c *Config) { c.WaitSlow = true }, seconds: 20, slow: finished(20)},
		"warm":             {change: func(c *Config) { c.Warm, c.WarmPause = true, time.Second }, seconds: 5, slow: cancelled(2)},
		"a timeout": {
			change: func(c *Config) { c.WaitSlow, c.Timeout = true, 5*time.Second }, seconds: 5, err: "host-3: only 0 bytes",
		},
		"a failure ends the others": {
			change: func(c *Config) { c.WaitSlow = true }, fails: map[string]error{"host-2": errors.New("reset")}, seconds: 2, err: "host-2: reset",
		},
		"a wrong byte in a cancelled download": {fails: map[string]error{"host-3": origin.ErrWrong}, seconds: 2, err: "host-3: wrong body"},
	} {
		t.Run(name, func(t *testing.T) {
			synctest.Test(t, func(t *testing.T) {
				cfg := mixed()
				if test.change != nil {
					test.change(&cfg)
				}
				began := time.Now()
				got, err := round(t.Context(), cfg, scripted{fails: test.fails}, newLayout(cfg, "").hosts, cfg.file(0))
				if took := time.Since(began).Seconds(); took != test.seconds || !matches(err, test.err) {
					t.Fatalf("after %v s: %v", took, err)
				}
				if want := []Download{finished(2), finished(2), test.slow}; err == nil && !slices.Equal(got, want) {
					t.Errorf("got %+v, want %+v", got, want)
				}
			})
		})
	}
}
