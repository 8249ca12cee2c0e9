package test

import (
	"fmt"
	"io"
	"net"
	"net/http"
	"runtime"
	"slices"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/pcache/pcache/internal/nodetest"
)

// crowdFigures is what a node showed before, under and after a crowd of connections.
type crowdFigures struct {
	base, held, after usage
	// quiet and crowded are the sorted times of another client's hits.
	quiet, crowded []time.Duration
}

type usage struct{ goroutines, descriptors, residentMiB float64 }

func usageOf(t testing.TB, admin string) usage {
	text, err := fetch(&http.Client{Transport: &http.Transport{DisableKeepAlives: true}}, "http://"+admin+"/metrics")
	must(t, err)
	gauge := func(name string) float64 {
		_, after, found := strings.Cut(text, "\n"+name+" ")
		if !found && runtime.GOOS != "linux" {
			return 0
		}
		line, _, _ := strings.Cut(after, "\n")
		value, err := strconv.ParseFloat(line, 64)
		must(t, err)
		return value
	}
	return usage{gauge("go_goroutines"), gauge("process_open_fds"), gauge("process_resident_memory_bytes") / (1 << 20)}
}

// holdCrowd opens connections that rest after one request and others that
// trickle a head, times hits among them, and waits for the node to let go of all.
func holdCrowd(t testing.TB, idle, trickling, hits int) (f crowdFigures) {
	origin := nodetest.StartOrigin(t, func(w http.ResponseWriter, r *http.Request) {
		w.Header().Set("Connection", "close")
		nodetest.Fresh()(w, r)
	})
	n := startCluster(t, 1, "--header-timeout=5m").Nodes()[0]
	timeHits := func() (times []time.Duration) {
		client := nodetest.Through(n.Proxy)
		for range hits {
			start := time.Now()
			_, err := fetch(client, origin.URL+"/a")
			must(t, err)
			times = append(times, time.Since(start))
			client.CloseIdleConnections()
		}
		slices.Sort(times)
		return times
	}
	f.base = usageOf(t, n.Admin)
	f.quiet = timeHits()

	var crowd []net.Conn
	leave := func() {
		for _, conn := range crowd {
			_ = conn.Close()
		}
	}
	defer leave()
	for i := range idle + trickling {
		conn, err := net.Dial("tcp", n.Proxy)
		must(t, err)
		crowd = append(crowd, conn)
		must(t, conn.SetDeadline(time.Now().Add(5*nodetest.Timeout)))
		_, err = fmt.Fprintf(conn, "GET %s/a HTTP/1.1\r\nHost: a\r\nA: ", origin.URL)
		must(t, err)
		if i < idle {
			_, err = io.WriteString(conn, "\r\n\r\n")
			must(t, err)
			_, err = conn.Read(make([]byte, 1024))
			must(t, err)
		}
	}
	done, trickled := make(chan struct{}), make(chan error, 1)
	go func() { trickled <- trickle(crowd[idle:], done) }()
	func() {
		defer close(done)
		f.crowded = timeHits()
	}()
	must(t, <-trickled)
	nodetest.Eventually(t, "the node holds the crowd", func() bool {
		f.held = usageOf(t, n.Admin)
		return f.held.goroutines >= float64(len(crowd))
	})
	leave()
	// The base may have been taken just before the last of the node's own loops began.
	const slack = 3
	nodetest.Eventually(t, "goroutines and descriptors are back at their base", func() bool {
		f.after = usageOf(t, n.Admin)
		return f.after.goroutines <= f.base.goroutines+slack && f.after.descriptors <= f.base.descriptors+slack
	})
	return f
}

// trickle sends each connection ten bytes a second until done.
func trickle(conns []net.Conn, done <-chan struct{}) error {
	for {
		for _, conn := range conns {
			if _, err := io.WriteString(conn, "a"); err != nil {
				return err
			}
		}
		select {
		case <-done:
			return nil
		case <-time.After(100 * time.Millisecond):
		}
	}
}

func TestCrowdOfConnections(t *testing.T) { holdCrowd(t, 100, 20, 20) }

func BenchmarkCrowdOfConnections(b *testing.B) {
	f := holdCrowd(b, 10000, 1000, 2000)
	for name, times := range map[string][]time.Duration{"quiet": f.quiet, "crowded": f.crowded} {
		b.ReportMetric(times[len(times)/2].Seconds()*1000, name+"-p50-ms")
		b.ReportMetric(times[len(times)*99/100].Seconds()*1000, name+"-p99-ms")
	}
	for name, u := range map[string]usage{"base": f.base, "held": f.held, "after": f.after} {
		b.ReportMetric(u.goroutines, name+"-goroutines")
		b.ReportMetric(u.descriptors, name+"-fds")
		b.ReportMetric(u.residentMiB, name+"-MiB")
	}
}
