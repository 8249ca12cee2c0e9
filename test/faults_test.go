package test

import (
	"context"
	"flag"
	"fmt"
	"math/rand/v2"
	"net/http"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/pcache/pcache/internal/node"
	"github.com/pcache/pcache/internal/nodetest"
)

var (
	faultSeed  = flag.Uint64("faults.seed", 1, "the seed of TestFaults")
	faultCount = flag.Int("faults.count", 12, "how many faults TestFaults causes")
)

// document is a URL whose bodies name their version.
type document struct {
	path     string
	size     int
	lifetime time.Duration

	mu sync.Mutex
	// barred holds, for each past version, from when no request may get it.
	barred []time.Time
}

func (d *document) version() int {
	d.mu.Lock()
	defer d.mu.Unlock()
	return len(d.barred)
}

func (d *document) body(version int) string {
	line := fmt.Sprintln(d.path, version)
	return strings.Repeat(line, d.size/len(line)+1)
}

// change makes a new version. HTTP allows the old one for one more lifetime.
func (d *document) change() {
	d.mu.Lock()
	defer d.mu.Unlock()
	d.barred = append(d.barred, time.Now().Add(d.lifetime))
}

// purged bars all past versions from now on.
func (d *document) purged() {
	d.mu.Lock()
	defer d.mu.Unlock()
	for i, from := range d.barred {
		if now := time.Now(); from.After(now) {
			d.barred[i] = now
		}
	}
}

func (d *document) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	version := d.version()
	nodetest.AddFields(w.Header(), fmt.Sprint("Cache-Control: must-revalidate, max-age=", d.lifetime.Seconds()), fmt.Sprintf(`Etag: "%d"`, version))
	http.ServeContent(w, r, "", time.Time{}, strings.NewReader(d.body(version)))
}

// judge says what is wrong with the answer to a request that began at start.
func (d *document) judge(got nodetest.Answer, start time.Time) error {
	var version int
	if _, err := fmt.Sscanf(got.Header.Get("Etag"), `"%d"`, &version); err != nil || got.Status != http.StatusOK || got.Body != d.body(version) {
		return fmt.Errorf("a wrong answer: %d, %.40q", got.Status, got.Body)
	}
	d.mu.Lock()
	defer d.mu.Unlock()
	if version < len(d.barred) && start.After(d.barred[version]) {
		return fmt.Errorf("version %d, %s too late", version, start.Sub(d.barred[version]))
	}
	return nil
}

// trial is a cluster under load.
type trial struct {
	t         *testing.T
	cluster   *nodetest.Cluster
	origin    string
	documents []*document
	// live holds the nodes whose clients must be served.
	live     atomic.Pointer[[]*nodetest.Node]
	answered atomic.Int64
}

func (r *trial) serveOn(except *nodetest.Node) {
	r.live.Store(new(slices.DeleteFunc(slices.Clone(r.cluster.Nodes), func(n *nodetest.Node) bool { return n == except })))
}

func pick[T any](random *rand.Rand, from []T) T { return from[random.IntN(len(from))] }

func (r *trial) browse(ctx context.Context, random *rand.Rand) {
	pace := time.NewTicker(10 * time.Millisecond)
	defer pace.Stop()
	for ; ctx.Err() == nil; <-pace.C {
		n, d, start := pick(random, *r.live.Load()), pick(random, r.documents), time.Now()
		got, err := n.Try(http.MethodGet, r.origin+d.path)
		if (err != nil || got.Header.Get("Proxy-Status") != "") && !slices.Contains(*r.live.Load(), n) {
			continue // its own node was killed
		}
		if err == nil {
			err = d.judge(got, start)
		}
		if err != nil {
			r.t.Errorf("%s: %v (%s)", d.path, err, got.CacheStatus())
		}
		r.answered.Add(1)
	}
}

// endure lets some hundreds of requests meet the present state, while documents change.
func (r *trial) endure(random *rand.Rand) {
	for range 6 {
		// A large body stays as it is: cut off from its source, it can be finished only if the origin still has it.
		if d := pick(random, r.documents); d.size < 1<<18 && d.lifetime < time.Hour {
			d.change()
		}
		enough := r.answered.Load() + 80
		nodetest.Eventually(r.t, "requests are answered", func() bool { return r.answered.Load() >= enough })
	}
}

func (r *trial) cause(fault string, random *rand.Rand) {
	c := r.cluster
	victim := pick(random, c.Nodes)
	switch fault {
	case "kill":
		r.serveOn(victim)
		c.Kill(victim)
	case "restart":
		r.serveOn(victim)
		c.Nodes[slices.Index(c.Nodes, victim)] = victim.Restart()
	case "join":
		c.Add(func(cfg *node.Config) { cfg.KeepLocal = random.IntN(2) == 0 })
	case "freeze":
		c.Links.Silence(victim, pick(random, c.Nodes))
	case "partition":
		c.Links.Isolate(c.Nodes[:1+random.IntN(len(c.Nodes)-1)]...)
	case "purge":
		c.Settle()
		for _, d := range r.documents {
			if d.lifetime == time.Hour && d.size < 1<<18 {
				if d.change(); victim.Purge(r.origin+d.path).Nodes == len(c.Nodes) {
					d.purged()
				}
			}
		}
	}
	r.serveOn(nil)
	r.endure(random)
	c.Links.Heal()
}

// The seed fixes the faults and their victims. A long run: go test ./test -run=Faults -timeout=1h -faults.count=600 -faults.seed=2
func TestFaults(t *testing.T) {
	r, mux := &trial{t: t, cluster: nodetest.StartCluster(t, 8)}, http.NewServeMux()
	for i := range 24 {
		d := &document{path: fmt.Sprint("/", i), size: []int{100, 100, 20_000, 1_200_000}[i%4], lifetime: []time.Duration{time.Second, 3 * time.Second, time.Hour}[i%3]}
		r.documents = append(r.documents, d)
		mux.Handle(d.path, d)
	}
	r.origin = nodetest.StartOrigin(t, mux.ServeHTTP).URL
	r.serveOn(nil)

	ctx, stop := context.WithCancel(t.Context())
	var clients sync.WaitGroup
	defer clients.Wait()
	defer stop()
	for i := range uint64(6) {
		clients.Go(func() { r.browse(ctx, rand.New(rand.NewPCG(*faultSeed, i+1))) })
	}
	random := rand.New(rand.NewPCG(*faultSeed, 0))
	faults := []string{"kill", "restart", "join", "freeze", "partition", "purge"}
	for i := 0; i < *faultCount && !t.Failed(); i++ {
		if i%len(faults) == 0 {
			random.Shuffle(len(faults), func(a, b int) { faults[a], faults[b] = faults[b], faults[a] })
		}
		t.Log(faults[i%len(faults)])
		r.cause(faults[i%len(faults)], random)
	}
	r.cluster.Settle()
	t.Logf("%d requests", r.answered.Load())
}
