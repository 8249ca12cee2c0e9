package replay

import (
	"context"
	"errors"
	"net/http"
	"slices"
	"strconv"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/pcache/pcache/internal/lab/origin"
)

func TestColdThenWarmCache(t *testing.T) {
	proxy := startProxy(t, honestly)
	cfg := setUp(t, 40, []int64{0, 1, 5000, 200_000}, proxy)
	cfg.Concurrency = 1

	cold := mustRun(t, cfg)
	if cold.Err() != nil || cold.Requests != 40 || cold.URLs != 4 || cold.Bytes != 2_050_010 ||
		cold.OriginFetches != 4 || cold.OriginBytes != 205_001 || cold.HitRatio != 0.9 || cold.ByteHitRatio != 0.9 {
		t.Errorf("cold: %+v", cold)
	}
	if _, connections := proxy.seen(); connections != 1 {
		t.Errorf("used %d connections, want 1", connections)
	}

	cfg.Concurrency, cfg.Requests = 8, 30
	if warm := mustRun(t, cfg); warm.Err() != nil || warm.Requests != 30 || warm.OriginFetches != 0 || warm.HitRatio != 1 {
		t.Errorf("warm: %+v", warm)
	}
}

func TestFaultyProxiesAreCaught(t *testing.T) {
	other := origin.Object{Name: "other", Size: 9000}
	for _, c := range []struct {
		name   string
		kind   Kind
		reason string
		send   answer
	}{
		{"corrupts", Wrong, "differs at byte 7000", func(w http.ResponseWriter, r *http.Request, body []byte) {
			honestly(w, r, slices.Concat(body[:7000], []byte{^body[7000]}, body[7001:]))
		}},
		{"swaps", Wrong, "differs at byte", func(w http.ResponseWriter, r *http.Request, _ []byte) {
			http.ServeContent(w, r, "", time.Time{}, other.Body())
		}},
		{"shortens", Wrong, "8999 bytes instead of 9000", func(w http.ResponseWriter, r *http.Request, body []byte) {
			honestly(w, r, body[:8999])
		}},
		{"pads", Wrong, "18000 bytes", func(w http.ResponseWriter, r *http.Request, body []byte) {
			honestly(w, r, slices.Concat(body, body))
		}},
		{"breaks off", Failed, "after 5000 of 9000", func(w http.ResponseWriter, r *http.Request, body []byte) {
			w.Header().Set("Content-Length", strconv.Itoa(len(body)))
			honestly(w, r, body[:5000])
		}},
		{"refuses", Failed, `403 "not allowed"`, func(w http.ResponseWriter, _ *http.Request, _ []byte) {
			http.Error(w, "not allowed", http.StatusForbidden)
		}},
		{"redirects", Failed, "302", func(w http.ResponseWriter, r *http.Request, _ []byte) {
			http.Redirect(w, r, r.RequestURI, http.StatusFound)
		}},
		{"hangs up", Failed, "without answering", func(http.ResponseWriter, *http.Request, []byte) {
			panic(http.ErrAbortHandler)
		}},
	} {
		t.Run(c.name, func(t *testing.T) {
			got := mustRun(t, setUp(t, 20, []int64{9000}, startProxy(t, c.send)))
			counts := map[Kind]int{Wrong: got.Wrong, Failed: got.Failed}
			if counts[c.kind] != 20 || got.Requests != 20 || got.HitRatio != 0 || len(got.Problems) != maxProblems {
				t.Fatalf("got %+v, want all %s", got, c.kind)
			}
			if err := got.Err(); err == nil || !strings.Contains(err.Error(), c.reason) {
				t.Errorf("got %v, want %q", err, c.reason)
			}
		})
	}
}

func TestSilentProxyTimesOut(t *testing.T) {
	cfg := setUp(t, 2, []int64{10}, startProxy(t, func(_ http.ResponseWriter, r *http.Request, _ []byte) {
		<-r.Context().Done()
	}))
	cfg.Timeout = 50 * time.Millisecond
	if got := mustRun(t, cfg); got.Failed != 2 || !strings.Contains(got.Err().Error(), "timed out after 50ms") {
		t.Errorf("got %+v", got)
	}
}

func TestRequestDroppedOnAReusedConnectionIsNotRetried(t *testing.T) {
	var answered atomic.Int64
	cfg := setUp(t, 3, []int64{10}, startProxy(t, func(w http.ResponseWriter, r *http.Request, body []byte) {
		if answered.Add(1) == 2 {
			panic(http.ErrAbortHandler)
		}
		honestly(w, r, body)
	}))
	cfg.Concurrency = 1
	if got := mustRun(t, cfg); got.Failed != 1 || got.Problems[0].Request != 2 || answered.Load() != 3 {
		t.Errorf("the proxy saw %d requests; got %+v", answered.Load(), got)
	}
}

func TestSeedFixesTheDealing(t *testing.T) {
	share := func(seed uint64) (paths []string) {
		first := startProxy(t, honestly)
		cfg := setUp(t, 60, make([]int64, 60), first, startProxy(t, honestly))
		cfg.Seed, cfg.Concurrency = seed, 1
		mustRun(t, cfg)
		urls, _ := first.seen()
		for _, url := range urls {
			paths = append(paths, strings.TrimPrefix(url, cfg.Origin))
		}
		return paths
	}
	got := share(1)
	if len(got) < 15 || len(got) > 45 || !slices.IsSorted(got) {
		t.Errorf("want about half of the requests, in order; got %v", got)
	}
	if !slices.Equal(got, share(1)) || slices.Equal(got, share(2)) {
		t.Error("want the same share for the same seed, and another for another")
	}
}

func TestProxiesChangeHalfway(t *testing.T) {
	early, late := startProxy(t, honestly), startProxy(t, honestly)
	cfg := setUp(t, 41, []int64{100}, early)
	cfg.Halfway = func(context.Context) error {
		if urls, _ := early.seen(); len(urls) != 20 {
			t.Errorf("halfway came after %d requests", len(urls))
		}
		cfg.Proxies.Remove(early.URL)
		return cfg.Proxies.Add(late.URL)
	}
	got := mustRun(t, cfg)
	if urls, _ := late.seen(); len(urls) != 21 || got.Err() != nil {
		t.Errorf("the second proxy saw %d requests; got %+v", len(urls), got)
	}
}

func TestRemovedProxyCanBeKilled(t *testing.T) {
	var killed atomic.Bool
	victim := startProxy(t, func(w http.ResponseWriter, r *http.Request, body []byte) {
		if killed.Load() {
			panic(http.ErrAbortHandler)
		}
		honestly(w, r, body)
	})
	cfg := setUp(t, 200, []int64{100}, victim, startProxy(t, honestly))
	cfg.Progress = func(dealt, _ int) {
		if dealt == 50 {
			cfg.Proxies.Remove(victim.URL)
			killed.Store(true)
		}
	}
	if got := mustRun(t, cfg); got.Requests != 200 || got.Err() != nil || !killed.Load() {
		t.Errorf("got %+v", got)
	}
}

func TestInterruptionIsNoFailure(t *testing.T) {
	ctx, cancel := context.WithCancel(t.Context())
	defer cancel()
	cfg := setUp(t, 1000, []int64{100}, startProxy(t, honestly))
	cfg.Progress = func(dealt, _ int) {
		if dealt == 50 {
			cancel()
		}
	}
	got, err := Run(ctx, cfg)
	if !errors.Is(err, context.Canceled) || got.Err() != nil || got.Requests == 0 || got.Requests > 50 || got.OriginFetches != 1 {
		t.Errorf("got %+v, %v", got, err)
	}
}

func TestRefusals(t *testing.T) {
	for want, change := range map[string]func(*Config){
		"no proxy is left":  func(c *Config) { c.Proxies = &Proxies{} },
		"nothing to replay": func(c *Config) { c.Trace.Requests = nil },
		"concurrency":       func(c *Config) { c.Concurrency = -1 },
		"rate":              func(c *Config) { c.Rate = -1 },
		"whole seconds":     func(c *Config) { c.MaxAge = time.Millisecond },
		"write host:port":   func(c *Config) { c.Origin += "/path" },
	} {
		cfg := setUp(t, 1, []int64{1}, startProxy(t, honestly))
		change(&cfg)
		if _, err := Run(t.Context(), cfg); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("got %v, want %q", err, want)
		}
	}
}
