package test

import (
	"bufio"
	"context"
	"fmt"
	"net/http"
	"os/exec"
	"path/filepath"
	"slices"
	"sync"
	"testing"
	"time"

	"github.com/pcache/pcache/internal/admin"
	"github.com/pcache/pcache/internal/lab/cluster"
	"github.com/pcache/pcache/internal/nodetest"
)

func pcachedAt(n *cluster.Node, args ...string) *exec.Cmd {
	return exec.Command(filepath.Join(bin, "pcached"), append(args, "--admin", n.Admin)...)
}

// BenchmarkListOneHost lists one of 50 hosts straight after a restart, when no node has read any of its objects.
func BenchmarkListOneHost(b *testing.B) {
	const members, each, hosts = 20, 25_000, 50
	c, origin := startCluster(b, members), startPatternOrigin(b)
	nodes := c.Nodes()
	for at, n := range nodes {
		n.Kill()
		fillFolder(b, n.Dir, each, func(i int) string { return fmt.Sprintf("http://host%d.test/%d-%d", i%hosts, at, i) })
	}
	must(b, c.Restart(b.Context(), nodes...))
	must(b, c.Settle(b.Context()))

	var before []float64
	for _, n := range nodes {
		before = append(before, residentMiB(b, n.Pid()))
	}
	var hits []time.Duration
	var hitting sync.WaitGroup
	listing, stop := context.WithCancel(b.Context())
	hitting.Go(func() {
		for client := nodetest.Through(nodes[1].Proxy); listing.Err() == nil; time.Sleep(10 * time.Millisecond) {
			start := time.Now()
			if hit, err := fetchPattern(client, origin.URL+"/1000/hot"); err != nil {
				b.Error(err)
			} else if hit {
				hits = append(hits, time.Since(start))
			}
		}
	})
	for _, run := range []struct {
		name, prefix string
		want         int
	}{{"cold", "host7.test/", members * each / hosts}, {"again", "host8.test/", members * each / hosts}, {"all", "host", members * each}} {
		first, all, lines := timeLines(b, pcachedAt(nodes[0], "ls", run.prefix))
		if lines-1 != run.want {
			b.Errorf("ls %s lists %d objects, want %d", run.prefix, lines-1, run.want)
		}
		b.ReportMetric(first.Seconds(), "s-first-"+run.name)
		b.ReportMetric(all.Seconds(), "s-last-"+run.name)
	}
	stop()
	hitting.Wait()
	var rise float64
	for i, n := range nodes {
		rise = max(rise, procNumber(b, n.Pid(), "status", "VmHWM:")/1024-before[i])
	}
	slices.Sort(hits)
	b.ReportMetric(rise, "most-MiB-rise")
	b.ReportMetric(float64(len(hits)), "hits")
	b.ReportMetric(float64(hits[len(hits)*99/100].Milliseconds()), "ms-hit-p99")
}

func timeLines(b *testing.B, cmd *exec.Cmd) (first, all time.Duration, lines int) {
	out, err := cmd.StdoutPipe()
	must(b, err)
	start := time.Now()
	must(b, cmd.Start())
	for scanner := bufio.NewScanner(out); scanner.Scan(); lines++ {
		if lines == 0 {
			first = time.Since(start)
		}
	}
	must(b, cmd.Wait())
	return first, time.Since(start), lines
}

// BenchmarkPinnedFile kills each of four nodes in turn, in a cluster of its own, after a flood of other files.
func BenchmarkPinnedFile(b *testing.B) {
	const members, path = 4, "/pinned/31457280"
	refetches := 0
	for victim := range members {
		c := startCluster(b, members, "--disk=80MiB", "--memory=16MiB")
		nodes, origin, flood := c.Nodes(), nodetest.StartOrigin(b, nodetest.Sized()), nodetest.StartOrigin(b, nodetest.Sized())
		if out, err := pcachedAt(nodes[0], "warm", "--pin", origin.URL+path).CombinedOutput(); err != nil {
			b.Fatalf("%v: %s", err, out)
		}
		fetched := origin.Count()
		for i := range 140 { // 700 MiB, half of it in whole objects and half in pieces
			_, err := fetch(nodetest.Through(nodes[i%members].Proxy), fmt.Sprint(flood.URL, "/", i, "/", (2+i/members%2*6)<<20))
			must(b, err)
		}
		nodes[victim].Kill()
		for _, n := range c.Live() {
			if body, err := fetch(nodetest.Through(n.Proxy), origin.URL+path); err != nil || body != nodetest.SizedBody(path) {
				b.Errorf("%v got %d bytes: %v", n, len(body), err)
			}
		}
		refetches += origin.Count() - fetched
		nodetest.Eventually(b, "two of the others have pinned it", func() bool {
			pinning := slices.DeleteFunc(nodetest.AskAbout[admin.Members](b, c.Live()[0].Admin, http.MethodGet, "members", "").Members, func(m admin.Member) bool { return m.PinnedBytes < 30<<20 })
			return len(pinning) == 2
		})
		must(b, c.Stop())
	}
	b.ReportMetric(float64(refetches), "refetches")
}
