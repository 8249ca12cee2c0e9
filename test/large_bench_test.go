package test

import (
	"bytes"
	"cmp"
	"context"
	"crypto/tls"
	"encoding/pem"
	"errors"
	"fmt"
	"io"
	"math/rand/v2"
	"net/http"
	"net/http/httptest"
	"os"
	"os/exec"
	"path/filepath"
	"strconv"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/pcache/pcache/internal/dht"
	"github.com/pcache/pcache/internal/nodetest"
)

const mib = 1 << 20

// A large file repeats cycle, whose length is a prime, so that no piece resembles another.
var cycle = sync.OnceValue(func() []byte {
	data := make([]byte, 1_000_003)
	_, _ = rand.NewChaCha8([32]byte{}).Read(data)
	return data
})

type cycled struct{}

func (cycled) ReadAt(p []byte, offset int64) (int, error) {
	for n := 0; n < len(p); {
		n += copy(p[n:], cycle()[(offset+int64(n))%int64(len(cycle())):])
	}
	return len(p), nil
}

// largeOrigin serves /SIZE/NAME in ranges too, with a strong ETag unless the name is "untagged".
type largeOrigin struct {
	*httptest.Server
	sent atomic.Int64
	// pace is called before each write, with the response's number and how much of it has been sent.
	pace      func(r *http.Request, response, sent int64)
	responses atomic.Int64
}

func newLargeOrigin(b *testing.B) *largeOrigin {
	o := &largeOrigin{}
	o.Server = httptest.NewUnstartedServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		size, _ := strconv.ParseInt(strings.Split(r.URL.Path, "/")[1], 10, 64)
		nodetest.AddFields(w.Header(), "Cache-Control: max-age=3600", "Content-Type: application/octet-stream")
		if !strings.Contains(r.URL.Path, "/untagged") {
			w.Header().Set("Etag", `"1"`)
		}
		http.ServeContent(&pacedResponse{w, o, r, o.responses.Add(1), 0}, r, "", time.Time{}, io.NewSectionReader(cycled{}, 0, size))
	}))
	b.Cleanup(func() {
		o.CloseClientConnections()
		o.Close()
	})
	return o
}

type pacedResponse struct {
	http.ResponseWriter
	origin       *largeOrigin
	request      *http.Request
	number, sent int64
}

func (w *pacedResponse) Write(p []byte) (int, error) {
	if w.origin.pace != nil {
		w.origin.pace(w.request, w.number, w.sent)
	}
	n, err := w.ResponseWriter.Write(p)
	w.sent += int64(n)
	w.origin.sent.Add(int64(n))
	return n, err
}

// largeRun is a cluster of real processes and one large file.
type largeRun struct {
	*testing.B
	origin *largeOrigin
	nodes  []*diskNode
	size   int64
	url    string
	stall  atomic.Int64
}

func startLargeRun(b *testing.B, nodes int, size int64, flags ...string) *largeRun {
	r := &largeRun{B: b, origin: newLargeOrigin(b), size: size}
	r.origin.Start()
	r.url = fmt.Sprintf("%s/%d/file", r.origin.URL, size)
	b.Setenv("PCACHE_SECRET", dht.NewSecret().Hex())
	flags = append(flags, "--allow-origins=127.0.0.0/8", "--peer-listen=127.0.0.1:0")
	for i := range nodes {
		r.nodes = append(r.nodes, startOnFolder(b, b.TempDir(), flags...))
		if r.nodes[i].client.Timeout = 20 * time.Minute; i == 0 {
			flags = append(flags, "--join="+r.nodes[0].peer)
		}
	}
	for _, n := range r.nodes {
		nodetest.Eventually(b, "the nodes know each other", func() bool {
			return nodetest.AskAbout[struct{ Peers int }](b, n.admin, http.MethodGet, "status", "").Peers == nodes-1
		})
	}
	return r
}

func (r *largeRun) open(ctx context.Context, n *diskNode, url string, start, end int64) (*http.Response, error) {
	req, err := http.NewRequestWithContext(ctx, http.MethodGet, url, nil)
	if err != nil {
		return nil, err
	}
	if end > 0 {
		req.Header.Set("Range", fmt.Sprintf("bytes=%d-%d", start, end-1))
	}
	return n.client.Do(req)
}

// get checks the bytes from start to end, or the whole file if end is zero.
func (r *largeRun) get(ctx context.Context, n *diskNode, start, end int64) error {
	last := time.Now()
	resp, err := r.open(ctx, n, r.url, start, end)
	if err != nil {
		return err
	}
	defer resp.Body.Close()
	return r.check(resp.Body, start, cmp.Or(end, r.size), last)
}

func (r *largeRun) check(body io.Reader, offset, end int64, last time.Time) error {
	got, want := make([]byte, 256<<10), make([]byte, 256<<10)
	for {
		n, err := body.Read(got)
		if wait := int64(time.Since(last)); wait > r.stall.Load() {
			r.stall.Store(wait)
		}
		_, _ = cycled{}.ReadAt(want[:n], offset)
		if offset, last = offset+int64(n), time.Now(); !bytes.Equal(got[:n], want[:n]) || errors.Is(err, io.EOF) && offset != end {
			r.Errorf("wrong bytes before %d", offset)
			return errWrongPattern
		} else if errors.Is(err, io.EOF) {
			return nil
		} else if err != nil {
			return err
		}
	}
}

// getAll has the nodes read the whole file at once.
func (r *largeRun) getAll(nodes ...*diskNode) {
	var clients sync.WaitGroup
	for _, n := range nodes {
		clients.Go(func() {
			if err := r.get(r.Context(), n, 0, 0); err != nil {
				r.Error(err)
			}
		})
	}
	clients.Wait()
}

func (r *largeRun) report() {
	r.ReportMetric(float64(r.origin.sent.Load())/float64(r.size), "copies")
	r.ReportMetric(float64(r.origin.responses.Load()), "responses")
	r.ReportMetric(time.Duration(r.stall.Load()).Seconds(), "s-stall")
	r.reportPeak()
}

func (r *largeRun) reportPeak() {
	var peak float64
	for _, n := range r.nodes {
		if n.ProcessState == nil {
			peak = max(peak, procNumber(r.B, n.Process.Pid, "status", "VmHWM:")/1024)
		}
	}
	r.ReportMetric(peak, "peak-MiB")
}

// at100MB keeps each of an origin's responses to about 100 MB a second, so that faults come in mid-body.
func at100MB(_ *http.Request, _, sent int64) {
	if sent%mib == 0 {
		time.Sleep(10 * time.Millisecond)
	}
}

// BenchmarkLargeFiles measures the copies from the origin, the longest stall of a client, and the largest node's memory.
func BenchmarkLargeFiles(b *testing.B) {
	b.Run("ranges", func(b *testing.B) {
		const chunk = 10_000_000
		r := startLargeRun(b, 4, 150_000_000)
		var clients sync.WaitGroup
		for _, n := range r.nodes[:3] {
			var next atomic.Int64
			for range 8 {
				clients.Go(func() {
					for end := next.Add(chunk); end <= r.size; end = next.Add(chunk) {
						if err := r.get(b.Context(), n, end-chunk, end); err != nil {
							b.Error(err)
						}
					}
				})
			}
		}
		clients.Wait()
		r.getAll(r.nodes[3])
		r.report()
	})
	b.Run("aria2", func(b *testing.B) {
		r, dir := startLargeRun(b, 3, 150_000_000), b.TempDir()
		var clients sync.WaitGroup
		for i, n := range r.nodes {
			clients.Go(func() {
				if out, err := exec.Command("aria2c", "--no-conf", "-x8", "-s8", "-k1M", "--file-allocation=none", "--all-proxy=http://"+n.proxy, "-d", dir, "-o", fmt.Sprint(i), r.url).CombinedOutput(); err != nil {
					b.Errorf("%v: %s", err, out)
				}
			})
		}
		clients.Wait()
		for i := range r.nodes {
			file, err := os.Open(filepath.Join(dir, fmt.Sprint(i)))
			must(b, err)
			must(b, errors.Join(r.check(file, 0, r.size, time.Now()), file.Close()))
		}
		r.report()
	})
	b.Run("small range", func(b *testing.B) {
		r := startLargeRun(b, 3, 200*mib)
		must(b, r.get(b.Context(), r.nodes[0], 101*mib, 101*mib+16<<10))
		time.Sleep(time.Second)
		b.ReportMetric(float64(r.origin.sent.Load())/mib, "MiB-from-origin")
	})
	for name, fault := range map[string]func(*http.Request){
		"origin breaks":   func(*http.Request) { panic(http.ErrAbortHandler) },
		"origin stalls":   func(r *http.Request) { <-r.Context().Done() },
		"origin trickles": func(*http.Request) { time.Sleep(time.Second) },
	} {
		b.Run(name, func(b *testing.B) {
			r := startLargeRun(b, 3, 150_000_000)
			r.origin.pace = func(req *http.Request, response, sent int64) {
				if response == 1 && sent > r.size*2/3 {
					fault(req)
				}
			}
			r.getAll(r.nodes[:2]...)
			r.getAll(r.nodes[2])
			r.report()
		})
	}
	b.Run("fetcher dies", func(b *testing.B) {
		r, dying := startLargeRun(b, 4, 150_000_000), make(chan struct{})
		die := sync.OnceFunc(func() { close(dying) })
		r.origin.pace = func(req *http.Request, response, sent int64) {
			if at100MB(req, response, sent); sent > r.size*4/5 {
				die()
			}
		}
		r.killDuring(r.nodes[:1], dying)
	})
	b.Run("first three die", func(b *testing.B) {
		r, dying := startLargeRun(b, 8, 150_000_000), make(chan struct{})
		die := sync.OnceFunc(func() { close(dying) })
		r.origin.pace = func(_ *http.Request, _, sent int64) {
			if time.Sleep(time.Millisecond); sent > r.size/2 {
				die()
			}
		}
		r.killDuring(r.nodes[:3], dying)
	})
	b.Run("small disks", func(b *testing.B) {
		r := startLargeRun(b, 6, 250*mib, "--disk=100MiB")
		for _, n := range r.nodes {
			r.getAll(n)
		}
		r.report()
	})
	b.Run("10 GiB", func(b *testing.B) {
		r := startLargeRun(b, 4, 10<<30, "--disk=4GiB", "--memory=32MiB", "--keep-local=false")
		r.getAll(r.nodes[0])
		r.getAll(r.nodes[1])
		r.report()
	})
}

// killDuring has all nodes read the file, the doomed ones first, and kills those once dying closes.
func (r *largeRun) killDuring(doomed []*diskNode, dying <-chan struct{}) {
	var clients sync.WaitGroup
	for _, n := range doomed {
		clients.Go(func() { _ = r.get(r.Context(), n, 0, 0) })
		time.Sleep(50 * time.Millisecond)
	}
	clients.Go(func() {
		<-dying
		for _, n := range doomed {
			n.crash()
		}
	})
	r.getAll(r.nodes[len(doomed):]...)
	clients.Wait()
	r.report()
}

// BenchmarkPausedClients measures a node's memory while clients have asked for large files and read nothing.
func BenchmarkPausedClients(b *testing.B) {
	pause := func(r *largeRun, n *diskNode, clients int, url func(int) string, start, end int64) {
		var asking sync.WaitGroup
		for i := range clients {
			asking.Go(func() {
				if resp, err := r.open(r.Context(), n, url(i), start, end); err != nil {
					r.Error(err)
				} else {
					r.Cleanup(func() { _ = resp.Body.Close() })
				}
			})
		}
		asking.Wait()
		time.Sleep(8 * time.Second)
		r.nodes = []*diskNode{n}
		r.reportPeak()
	}
	for _, name := range []string{"tagged", "untagged"} {
		b.Run("20 files "+name, func(b *testing.B) {
			r := startLargeRun(b, 1, 50*mib, "--memory=64MiB", "--disk=0")
			pause(r, r.nodes[0], 20, func(i int) string { return fmt.Sprintf("%s/%d/%s%d", r.origin.URL, r.size, name, i) }, 0, 0)
		})
		b.Run("100 ranges of a peer's file "+name, func(b *testing.B) {
			r := startLargeRun(b, 2, 200*mib, "--memory=64MiB", "--keep-local=false")
			r.url = fmt.Sprintf("%s/%d/%s", r.origin.URL, r.size, name)
			r.getAll(r.nodes...)
			asker := r.nodes[0]
			if nodetest.AskAbout[struct{ Role string }](b, asker.admin, http.MethodGet, "object", r.url).Role == "home" {
				asker = r.nodes[1]
			}
			time.Sleep(11 * time.Second) // until it has dropped its own copy
			pause(r, asker, 100, func(int) string { return r.url }, mib, r.size)
		})
	}
	b.Run("200 HTTP/2 streams", func(b *testing.B) {
		origin, dir := newLargeOrigin(b), b.TempDir()
		origin.EnableHTTP2 = true
		origin.StartTLS()
		ca := filepath.Join(dir, "origin.pem")
		must(b, os.WriteFile(ca, pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: origin.Certificate().Raw}), 0o600))
		port := origin.URL[strings.LastIndex(origin.URL, ":")+1:]
		r := startLargeRun(b, 1, 50*mib, "--memory=64MiB", "--disk=0", "--intercept=127.0.0.1", "--origin-ca="+ca, "--tunnel-ports="+port)
		transport := r.nodes[0].client.Transport.(*http.Transport)
		transport.TLSClientConfig, transport.ForceAttemptHTTP2 = &tls.Config{InsecureSkipVerify: true}, true
		transport.HTTP2 = &http.HTTP2Config{MaxReceiveBufferPerStream: 64 << 10}
		pause(r, r.nodes[0], 200, func(i int) string { return fmt.Sprintf("%s/%d/untagged%d", origin.URL, r.size, i) }, 0, 0)
	})
}
