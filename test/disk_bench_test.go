package test

import (
	"errors"
	"fmt"
	"io"
	"log/slog"
	"math/rand/v2"
	"net/http"
	"net/netip"
	"path/filepath"
	"slices"
	"sync"
	"testing"
	"time"

	"github.com/pcache/pcache/internal/blob"
	"github.com/pcache/pcache/internal/entry"
	"github.com/pcache/pcache/internal/httpcache"
	"github.com/pcache/pcache/internal/keyspace"
	"github.com/pcache/pcache/internal/purge/ledger"
)

func BenchmarkHugeObject(b *testing.B) {
	const size = 2 << 30
	origin := startPatternOrigin(b)
	n := startOnFolder(b, b.TempDir(), "--memory=32MiB")
	n.client.Timeout = 10 * time.Minute
	for i, unit := range []string{"s-fetch", "s-hit"} {
		start := time.Now()
		n.expect(b, fmt.Sprintf("%s/%d/huge", origin.URL, int64(size)), i == 1)
		b.ReportMetric(time.Since(start).Seconds(), unit)
	}
	b.ReportMetric(procNumber(b, n.Process.Pid, "status", "VmHWM:")/1024, "peak-MiB")
	b.ReportMetric(float64(origin.Count()), "origin-requests")
}

func BenchmarkKillsUnderWriteLoad(b *testing.B) {
	report := crashRounds(b, 100)
	for unit, count := range map[string]int64{
		"bodies": report.bodies, "hits": report.hits, "wrong-bodies": report.wrong,
		"interrupted-files": report.interrupted, "leaked-files": report.leaked, "rounds-over-cap": report.overCap,
	} {
		b.ReportMetric(float64(count), unit)
	}
}

// BenchmarkManyObjects runs an empty node and two full ones side by side, and
// takes their hits in turn, so that other work on the machine slows both alike.
func BenchmarkManyObjects(b *testing.B) {
	const samples = 5000
	origin := startPatternOrigin(b)
	pathOf := func(i int) string { return fmt.Sprint("/1000/", i) }
	counts := []int{50_000, 500_000}
	empty := residentMiB(b, startOnFolder(b, b.TempDir()).Process.Pid)
	var nodes []*diskNode
	for _, count := range counts {
		dir := b.TempDir()
		fillFolder(b, dir, count, func(i int) string { return origin.URL + pathOf(i) })
		start := time.Now()
		n := startOnFolder(b, dir)
		b.ReportMetric(time.Since(start).Seconds(), fmt.Sprint("s-start-", count))
		b.ReportMetric((residentMiB(b, n.Process.Pid)-empty)*(1<<20)/float64(count), fmt.Sprint("B/object-", count))
		if stored := n.storedObjects(b); stored != count {
			b.Fatalf("%d of %d objects are stored", stored, count)
		}
		nodes = append(nodes, n)
	}

	random := rand.New(rand.NewPCG(1, 1))
	picks := [][]int{random.Perm(counts[0]), random.Perm(counts[1])}
	for _, tier := range []string{"disk", "memory"} {
		times := make([][]time.Duration, len(nodes))
		for sample := range samples {
			for i, n := range nodes {
				start := time.Now()
				n.expect(b, origin.URL+pathOf(picks[i][sample]), true)
				times[i] = append(times[i], time.Since(start))
			}
		}
		for i, count := range counts {
			slices.Sort(times[i])
			b.ReportMetric(float64(times[i][samples/2].Microseconds()), fmt.Sprintf("µs-%s-hit-%d", tier, count))
		}
	}
}

// fillFolder stores the patterns /1000/0 and so on, as a node that had fetched them from a loopback origin would.
func fillFolder(b *testing.B, dir string, count int, urlOf func(int) string) {
	const writers = 4
	blobs := blob.Open(blob.Config{Memory: 16 << 20, Disk: 10 << 30, Dir: filepath.Join(dir, "objects"), Log: slog.Default()})
	defer blobs.Close()
	entries := &entry.Store{Blobs: blobs, Ledger: ledger.New(), Log: slog.Default()}
	now := time.Now()
	head := httpcache.Receive(http.StatusOK, http.Header{"Cache-Control": {"max-age=86400"}, "Content-Type": {"application/octet-stream"}}, now, now)
	put := func(url string, body io.Reader, size int64) error {
		_, w, err := entries.Create(&entry.Head{
			Response: head, ID: entry.ID{Key: keyspace.Of(url)}, URL: url, Size: size,
			BodyID: entry.NewBodyID(), Version: 1, Source: netip.MustParseAddr("127.0.0.1"),
		}, blob.Exclusive)
		if err != nil {
			return err
		}
		if _, err := w.ReadFrom(body); err != nil {
			w.Abort(err)
			return err
		}
		return w.Commit()
	}
	var filling sync.WaitGroup
	for first := range writers {
		filling.Go(func() {
			for i := first; i < count; i += writers {
				body, size := patternAt(fmt.Sprint("/1000/", i))
				err := put(urlOf(i), body, size)
				for deadline := time.Now().Add(time.Minute); errors.Is(err, blob.ErrNoRoom) && time.Now().Before(deadline); {
					time.Sleep(time.Millisecond) // the memory is full of objects that wait for the disk
					err = put(urlOf(i), body, size)
				}
				if err != nil {
					b.Error(err)
					return
				}
			}
		})
	}
	filling.Wait()
}
