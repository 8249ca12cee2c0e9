package test

import (
	"cmp"
	"fmt"
	"io"
	"net/http"
	"os"
	"path/filepath"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/pcache/pcache/internal/admin"
	"github.com/pcache/pcache/internal/lab/cluster"
	"github.com/pcache/pcache/internal/nodetest"
)

// The benchmarks in this package are the scenarios behind docs/results.md.
// Each runs once, with real processes: go test ./test -run=NONE -bench=NAME -benchtime=1x

func startCluster(t testing.TB, nodes int, flags ...string) *cluster.Cluster {
	t.Helper()
	c, err := cluster.Start(t.Context(), cluster.Config{Nodes: nodes, Pcached: filepath.Join(bin, "pcached"), Flags: flags})
	must(t, err)
	t.Cleanup(func() { must(t, c.Stop()) })
	return c
}

func must(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// fetch returns a URL's body through a proxy.
func fetch(client *http.Client, url string) (string, error) {
	resp, err := client.Get(url)
	if err != nil {
		return "", err
	}
	defer resp.Body.Close()
	body, err := io.ReadAll(resp.Body)
	if err == nil && resp.StatusCode != http.StatusOK {
		err = fmt.Errorf("%s: %s", resp.Status, body)
	}
	return string(body), err
}

func objectAt(t testing.TB, n *cluster.Node, url string) admin.Object {
	return nodetest.AskAbout[admin.Object](t, n.Admin, http.MethodGet, "object", url)
}

// procNumber returns the number after a label in one of a process's files, on Linux.
func procNumber(t testing.TB, pid int, file, label string) float64 {
	t.Helper()
	text, err := os.ReadFile(fmt.Sprintf("/proc/%d/%s", pid, file))
	must(t, err)
	_, after, _ := strings.Cut(string(text), label)
	number, err := strconv.ParseFloat(strings.Fields(after)[0], 64)
	must(t, err)
	return number
}

func residentMiB(t testing.TB, pid int) float64 { return procNumber(t, pid, "status", "VmRSS:") / 1024 }

// cpuTime adds up the scheduler's count for each thread, which is finer than the process's ticks.
func cpuTime(t testing.TB, pid int) (total time.Duration) {
	threads, err := os.ReadDir(fmt.Sprintf("/proc/%d/task", pid))
	must(t, err)
	for _, thread := range threads {
		total += time.Duration(procNumber(t, pid, "task/"+thread.Name()+"/schedstat", ""))
	}
	return total
}

func BenchmarkIdleCluster(b *testing.B) {
	const settling, measuring = 20 * time.Second, 60 * time.Second
	nodes := startCluster(b, 50).Nodes()
	time.Sleep(settling)
	before := make([]time.Duration, len(nodes))
	for i, n := range nodes {
		before[i] = cpuTime(b, n.Pid())
	}
	time.Sleep(measuring)
	var memory, cpu float64
	for i, n := range nodes {
		memory = max(memory, residentMiB(b, n.Pid()))
		cpu = max(cpu, 100*float64(cpuTime(b, n.Pid())-before[i])/float64(measuring))
	}
	b.ReportMetric(memory, "most-MiB")
	b.ReportMetric(cpu, "most-%core")
}

func BenchmarkHotObject(b *testing.B) {
	const lifetime, running = 8, 28 * time.Second
	origin := nodetest.StartOrigin(b, func(w http.ResponseWriter, _ *http.Request) {
		w.Header().Set("Cache-Control", fmt.Sprint("max-age=", lifetime))
		_, _ = fmt.Fprint(w, time.Now())
	})
	nodes := startCluster(b, 12, "--keep-local=false", "--interval=1s").Nodes()
	var clients []*http.Client
	for _, n := range nodes {
		clients = append(clients, nodetest.Through(n.Proxy))
	}
	var five time.Duration
	var first uint64
	var replicas, higher int
	for start := time.Now(); time.Since(start) < running; time.Sleep(200 * time.Millisecond) {
		replicas, higher = 0, 0
		for i, n := range nodes {
			_, err := fetch(clients[i], origin.URL)
			must(b, err)
			if o := objectAt(b, n, origin.URL); o.Role == "replica" {
				first, replicas = cmp.Or(first, o.Version), replicas+1
				if o.Version > first {
					higher++
				}
			}
		}
		if five == 0 && replicas >= 5 {
			five = time.Since(start)
		}
	}
	b.ReportMetric(five.Seconds(), "s-to-five-replicas")
	b.ReportMetric(float64(replicas), "replicas")
	b.ReportMetric(float64(higher), "with-higher-version")
	b.ReportMetric(float64(origin.Count()-1), "refetches")
	b.ReportMetric(float64(int(running.Seconds())/lifetime), "expiries")
}
