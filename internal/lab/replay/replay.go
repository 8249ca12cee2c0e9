// Package replay sends a trace's requests through proxies to the lab's origin,
// and checks every byte that comes back.
package replay

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"math"
	"math/rand/v2"
	"sync"
	"time"

	"github.com/pcache/pcache/internal/lab/origin"
	"github.com/pcache/pcache/internal/lab/trace"
)

const (
	// DefaultConcurrency is how many requests are in flight unless a Config says otherwise.
	DefaultConcurrency = 8
	// MaxConcurrency bounds them, since each takes a connection.
	MaxConcurrency = 10_000
	// DefaultTimeout bounds one request, from dialling to the last byte.
	DefaultTimeout = time.Minute

	// dealStream keeps the dealing independent of a trace drawn from the same seed.
	dealStream = 0x6465616c
)

// ErrNoProxy ends a replay whose proxies have all been removed.
var ErrNoProxy = errors.New("no proxy is left to send requests to")

// Config describes a replay. Trace, Origin and Proxies are required.
type Config struct {
	Trace *trace.Trace
	// Origin is the lab origin's address, as host:port or http://host:port.
	Origin  string
	Proxies *Proxies
	// Seed decides which proxy gets which request.
	Seed        uint64
	Concurrency int
	Timeout     time.Duration
	// Rate limits requests per second; zero sends them as fast as they are answered.
	Rate float64
	// Requests stops the replay after that many; zero replays the whole trace.
	Requests int
	// MaxAge is the objects' freshness lifetime; zero keeps them fresh throughout.
	MaxAge time.Duration

	// Progress is called after each request is dealt. Dealing waits for it,
	// while requests already dealt go on.
	Progress func(dealt, total int)
	// Halfway is called once, when the first half has been answered and nothing
	// is in flight. Its time is not counted, and its error ends the replay.
	Halfway func(context.Context) error
}

// Validate checks the limits, which a caller may want to do before it spends
// time on loading a trace or starting proxies.
func (c Config) Validate() error {
	switch {
	case c.Concurrency < 0 || c.Concurrency > MaxConcurrency:
		return fmt.Errorf("concurrency must be from 1 to %d", MaxConcurrency)
	case c.Rate != 0 && (c.Rate < minRate || math.IsNaN(c.Rate)):
		return fmt.Errorf("rate must be 0 for no limit, or at least %g a second", minRate)
	case c.Requests < 0:
		return errors.New("requests must not be negative")
	case c.Timeout < 0:
		return errors.New("timeout must not be negative")
	case c.MaxAge < 0 || c.MaxAge%time.Second != 0 || c.MaxAge/time.Second > math.MaxInt32:
		return errors.New("max-age must be whole seconds, from 1s to 68 years")
	case c.Trace != nil:
		return c.Trace.CheckNotEmpty()
	}
	return nil
}

// Object returns the origin's object that stands for the trace's object i.
func (c Config) Object(i int) origin.Object {
	o := c.Trace.Objects[i]
	return origin.Object{Name: o.ID.String(), Size: o.Size, MaxAge: c.MaxAge}
}

// Run replays the trace. Wrong and failed requests are counted, not returned
// as an error: see Report.Err. If the replay ends early, the report covers
// what was done until then.
func Run(ctx context.Context, cfg Config) (Report, error) {
	if cfg.Trace == nil || cfg.Proxies == nil {
		return Report{}, errors.New("a replay needs a trace and proxies")
	}
	if err := cfg.Validate(); err != nil {
		return Report{}, err
	}
	host, err := hostPort(cfg.Origin, "80")
	if err != nil {
		return Report{}, fmt.Errorf("origin %w", err)
	}
	cfg.Origin = "http://" + host
	cfg.Concurrency = cmp.Or(cfg.Concurrency, DefaultConcurrency)

	before, err := origin.ReadStats(ctx, cfg.Origin)
	if err != nil {
		return Report{}, err
	}
	r := &run{
		Config: cfg,
		client: newClient(cfg.Concurrency, cmp.Or(cfg.Timeout, DefaultTimeout)),
		random: rand.New(rand.NewPCG(cfg.Seed, dealStream)),
		tally:  newTally(len(cfg.Trace.Objects)),
		total:  min(cmp.Or(cfg.Requests, math.MaxInt), len(cfg.Trace.Requests)),
	}
	defer r.client.close()
	err = r.bothHalves(ctx)

	// An interrupted replay still reports what it cost the origin.
	after, statsErr := origin.ReadStats(context.WithoutCancel(ctx), cfg.Origin)
	if statsErr == nil && after.Instance != before.Instance {
		statsErr = errors.New("the origin restarted during the replay")
	}
	report := r.tally.report(r.elapsed)
	if statsErr != nil {
		return report, errors.Join(err, fmt.Errorf("origin fetches are unknown: %w", statsErr))
	}
	report.addOrigin(after.Requests-before.Requests, after.Bytes-before.Bytes)
	return report, err
}

// run is one replay under way.
type run struct {
	Config
	client  *client
	random  *rand.Rand
	tally   *tally
	total   int
	elapsed time.Duration
}

func (r *run) bothHalves(ctx context.Context) error {
	if r.Halfway == nil {
		return r.deal(ctx, 0, r.total)
	}
	if err := r.deal(ctx, 0, r.total/2); err != nil {
		return err
	}
	if err := r.Halfway(ctx); err != nil {
		return err
	}
	return r.deal(ctx, r.total/2, r.total)
}

// deal starts the requests from index from up to to, in order, and waits for them.
func (r *run) deal(ctx context.Context, from, to int) (err error) {
	var inFlight sync.WaitGroup
	start := time.Now()
	defer func() {
		inFlight.Wait()
		r.elapsed += time.Since(start)
		err = cmp.Or(err, ctx.Err())
	}()

	slots := make(chan struct{}, r.Concurrency)
	pace := newPacer(r.Rate, start)
	for i := from; i < to; i++ {
		slots <- struct{}{} // cancelling ctx ends requests, and so frees a slot
		if err := Sleep(ctx, pace.delay(time.Now())); err != nil {
			return err
		}
		proxy, ok := r.Proxies.acquire(r.random)
		if !ok {
			return ErrNoProxy
		}
		inFlight.Go(func() {
			r.request(ctx, i, proxy.addr)
			proxy.inFlight.Done()
			<-slots
		})
		if r.Progress != nil {
			r.Progress(i+1, r.total)
		}
	}
	return nil
}

func (r *run) request(ctx context.Context, i int, proxy string) {
	index := int(r.Trace.Requests[i])
	object := r.Object(index)
	url := object.URL(r.Origin)
	start := time.Now()
	err := r.client.fetch(ctx, proxy, url, object)
	switch {
	case err == nil:
		r.tally.addGood(index, object.Size, time.Since(start))
	case errors.Is(err, origin.ErrWrong):
		r.tally.addProblem(index, Problem{Wrong, i + 1, proxy, url, err.Error()})
	case ctx.Err() == nil: // an interruption is not the proxy's failure
		r.tally.addProblem(index, Problem{Failed, i + 1, proxy, url, err.Error()})
	}
}
