package test

import (
	"context"
	"fmt"
	"math/rand/v2"
	"net/http"
	"net/http/httputil"
	"net/url"
	"os"
	"slices"
	"sync"
	"testing"
	"time"

	"github.com/pcache/pcache/internal/admin"
	"github.com/pcache/pcache/internal/lab/cluster"
	"github.com/pcache/pcache/internal/lab/origin"
	"github.com/pcache/pcache/internal/lab/replay"
	"github.com/pcache/pcache/internal/lab/trace"
	"github.com/pcache/pcache/internal/nodetest"
)

func loadTrace(t testing.TB, spec string) *trace.Trace {
	loaded, err := trace.Load(spec, 1)
	must(t, err)
	return loaded
}

// realTrace returns the trace that PCACHE_TRACE names.
func realTrace(b *testing.B) *trace.Trace {
	if os.Getenv("PCACHE_TRACE") == "" {
		b.Fatal("set PCACHE_TRACE to the absolute path of a trace")
	}
	return loadTrace(b, os.Getenv("PCACHE_TRACE"))
}

func replayAll(t testing.TB, c *cluster.Cluster, cfg replay.Config) cluster.Report {
	report, err := c.Replay(t.Context(), cfg)
	must(t, err)
	must(t, report.Err())
	return report
}

func scrape(t testing.TB, source interface {
	Scrape(context.Context) (cluster.Metrics, error)
}) cluster.Metrics {
	metrics, err := source.Scrape(t.Context())
	must(t, err)
	return metrics
}

func clientsOf(nodes []*cluster.Node) (clients []*http.Client) {
	for _, n := range nodes {
		clients = append(clients, nodetest.Through(n.Proxy))
	}
	return clients
}

// download verifies one of the lab origin's objects through a proxy.
func download(t testing.TB, c *cluster.Cluster, client *http.Client, object origin.Object) {
	resp, err := client.Get(object.URL(c.Origin.URL))
	if err == nil {
		err = object.Verify(resp.Body)
		_ = resp.Body.Close()
	}
	if err != nil {
		t.Error(err)
	}
}

func BenchmarkPolicies(b *testing.B) {
	const rate, seconds = 600, 60
	for _, flags := range [][]string{
		{"--policy=off"}, {"--policy=max-perf"},
		{"--policy=min-cost", "--target-hops=0.4"}, {"--policy=min-cost", "--target-hops=0.7"},
	} {
		b.Run(flags[len(flags)-1][2:], func(b *testing.B) {
			c := startCluster(b, 40, append(flags, "--keep-local=false", "--links=0", "--replicas-per-node=25", "--interval=1s")...)
			var sampling sync.WaitGroup
			var replicas []float64
			sampling.Go(func() {
				time.Sleep(10 * time.Second)
				for range (seconds - 15) / 5 {
					time.Sleep(5 * time.Second)
					var held int64
					for _, n := range c.Nodes() {
						held += nodetest.AskAbout[admin.Status](b, n.Admin, http.MethodGet, "status", "").Store["replica"].Objects
					}
					replicas = append(replicas, float64(held))
				}
			})
			report := replayAll(b, c, replay.Config{Trace: loadTrace(b, fmt.Sprint("zipf:1.1:1000:", rate*seconds)), Rate: rate})
			sampling.Wait()
			b.Log("replicas from interval 15 on:", replicas)
			b.ReportMetric(report.MeanHops, "hops")
			b.ReportMetric(report.MaxOverMean, "busiest/mean")
			b.ReportMetric(slices.Min(replicas), "fewest-replicas")
			b.ReportMetric(slices.Max(replicas), "most-replicas")
		})
	}
}

func BenchmarkEveryNodeAsksOnce(b *testing.B) {
	const nodes, objects, span = 50, 100, 10 * 5 * time.Second
	c := startCluster(b, nodes)
	clients, start := clientsOf(c.Nodes()), time.Now()
	for i, pair := range rand.New(rand.NewPCG(1, 1)).Perm(nodes * objects) {
		time.Sleep(time.Until(start.Add(span * time.Duration(i) / (nodes * objects))))
		download(b, c, clients[pair%nodes], origin.Object{Name: fmt.Sprint(pair / nodes), Size: 8 << 10})
	}
	answers := scrape(b, c).By("role", "pcache_answered_total")
	b.ReportMetric(answers["replica"]/(nodes*objects), "replicas-share")
}

func BenchmarkColdCrowd(b *testing.B) {
	object := origin.Object{Name: "layer", Size: 32 << 20}
	c := startCluster(b, 30)
	var crowd sync.WaitGroup
	start := time.Now()
	for _, client := range clientsOf(c.Nodes()) {
		crowd.Go(func() { download(b, c, client, object) })
	}
	crowd.Wait()
	b.ReportMetric(time.Since(start).Seconds(), "s")
	time.Sleep(11 * time.Second) // two intervals, for any replicas
	var copies []float64
	var total float64
	for _, n := range c.Nodes() {
		sent := scrape(b, n).Sum("pcache_peer_bytes_total", `direction="sent"`) / float64(object.Size)
		copies, total = append(copies, sent), total+sent
	}
	b.ReportMetric(float64(c.Origin.Stats().Requests), "origin-fetches")
	b.ReportMetric(slices.Max(copies), "most-copies")
	b.ReportMetric(total, "all-copies")
}

func BenchmarkOneLargeCache(b *testing.B) {
	requests := realTrace(b)
	var bytes int64
	for _, object := range requests.Objects {
		bytes += object.Size
	}
	for _, nodes := range []int{1, 20} {
		b.Run(fmt.Sprint(nodes), func(b *testing.B) {
			c := startCluster(b, nodes, "--disk=0", fmt.Sprint("--memory=", bytes/4/int64(nodes)))
			b.ReportMetric(100*replayAll(b, c, replay.Config{Trace: requests}).HitRatio, "%hits")
		})
	}
}

func BenchmarkKillDuringReplay(b *testing.B) {
	const nodes, killed, hottest = 30, 9, 100
	c := startCluster(b, nodes)
	fetches := countFetches(b, c.Origin.URL)
	cfg := replay.Config{Trace: realTrace(b), Origin: fetches.URL, Proxies: c.Proxies()}
	cfg.Halfway = func(context.Context) error {
		go func() {
			for _, n := range c.Nodes()[:killed] {
				cfg.Proxies.Remove(n.Proxy)
			}
			for _, n := range c.Nodes()[:killed] {
				n.Kill()
			}
		}()
		return nil
	}
	report, err := replay.Run(b.Context(), cfg)
	must(b, err)
	counts := make([]int, len(cfg.Trace.Objects))
	for _, object := range cfg.Trace.Requests {
		counts[object]++
	}
	threshold := slices.Sorted(slices.Values(counts))[len(counts)-hottest]
	byPath := map[string]int{}
	for _, r := range fetches.Requests() {
		byPath[r.URL.RequestURI()]++
	}
	again := 0
	for object, count := range counts {
		if count >= threshold {
			again += byPath[cfg.Object(object).URL("")] - 1
		}
	}
	b.ReportMetric(float64(report.Wrong), "wrong")
	b.ReportMetric(float64(report.Failed), "failed")
	b.ReportMetric(float64(again), "hot-refetches")
	b.ReportMetric(float64(int(report.OriginFetches)-report.URLs), "all-refetches")
}

// countFetches relays to an origin, so as to see which objects are fetched.
func countFetches(t testing.TB, base string) *nodetest.Origin {
	target, err := url.Parse(base)
	must(t, err)
	relay := httputil.NewSingleHostReverseProxy(target)
	relay.Transport = &http.Transport{MaxIdleConnsPerHost: 64}
	return nodetest.StartOrigin(t, relay.ServeHTTP)
}

func BenchmarkRestartEveryNode(b *testing.B) {
	c := startCluster(b, 50)
	cfg := replay.Config{Trace: loadTrace(b, "zipf:0.8:5000:15000")}
	first := replayAll(b, c, cfg)
	for _, n := range c.Nodes() {
		n.Kill()
	}
	start := time.Now()
	must(b, c.Restart(b.Context(), c.Nodes()...))
	must(b, c.Settle(b.Context()))
	b.ReportMetric(time.Since(start).Seconds(), "s-to-rejoin")
	cfg.Seed = 2
	b.ReportMetric(100*float64(replayAll(b, c, cfg).OriginFetches)/float64(first.URLs), "%refetched")
}

func BenchmarkPurge(b *testing.B) {
	c, object := startCluster(b, 50), origin.Object{Name: "purged", Size: 8 << 10}
	nodes, url := c.Nodes(), object.URL(c.Origin.URL)
	for _, frozen := range []int{0, 5} {
		for _, client := range clientsOf(nodes) {
			download(b, c, client, object)
		}
		for _, n := range nodes[:frozen] {
			must(b, n.Freeze())
		}
		start := time.Now()
		nodetest.AskAbout[admin.Purged](b, nodes[frozen].Admin, http.MethodDelete, "object", url)
		nodetest.Eventually(b, "no live node holds it", func() bool {
			return !slices.ContainsFunc(nodes[frozen:], func(n *cluster.Node) bool { return objectAt(b, n, url).Role != "none" })
		})
		b.ReportMetric(time.Since(start).Seconds(), fmt.Sprintf("s-with-%d-frozen", frozen))
	}
}

// startUnequal starts nine nodes whose disks are these multiples of a unit.
func startUnequal(b *testing.B, unit int64, flags ...string) (c *cluster.Cluster, sizes []int64) {
	sizes = []int64{1, 1, 1, 1, 2, 2, 2, 8, 8}
	disk := func(size int64) []string { return append([]string{fmt.Sprint("--disk=", size*unit)}, flags...) }
	c = startCluster(b, 1, disk(sizes[0])...)
	for _, size := range sizes[1:] {
		_, err := c.Add(b.Context(), disk(size)...)
		must(b, err)
	}
	must(b, c.Settle(b.Context()))
	return c, sizes
}

func BenchmarkUnequalShares(b *testing.B) {
	c, sizes := startUnequal(b, 1<<30)
	urls := replayAll(b, c, replay.Config{Trace: loadTrace(b, "zipf:0:8000:60000")}).URLs
	var shares []float64
	for i, n := range c.Nodes() {
		shares = append(shares, scrape(b, n).Sum("pcache_store_objects", `role="home"`)/(float64(urls)*float64(sizes[i])/26))
	}
	b.ReportMetric(slices.Min(shares), "least-share")
	b.ReportMetric(slices.Max(shares), "most-share")
}

// BenchmarkUnequalStores asks for a working set of 80% of the stores' sum.
func BenchmarkUnequalStores(b *testing.B) {
	const unit, objectSize = 1 << 30 / 100, 8 << 10
	const objects = 26 * unit * 8 / 10 / objectSize
	flags := []string{"--keep-local=false", "--memory=1MiB"}
	load := replay.Config{Trace: loadTrace(b, fmt.Sprintf("zipf:0:%d:%d", objects, 5*objects))}
	b.Run("1", func(b *testing.B) {
		b.ReportMetric(100*replayAll(b, startCluster(b, 1, append(flags, fmt.Sprint("--disk=", 26*unit))...), load).HitRatio, "%hits")
	})
	b.Run("9", func(b *testing.B) {
		c, _ := startUnequal(b, unit, flags...)
		b.ReportMetric(100*replayAll(b, c, load).HitRatio, "%hits")
	})
}
