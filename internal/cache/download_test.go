package cache_test

import (
	"bytes"
	"fmt"
	"io"
	"math/rand/v2"
	"mime"
	"mime/multipart"
	"net/http"
	"strconv"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/pcache/pcache/internal/node"
	"github.com/pcache/pcache/internal/nodetest"
)

// inBothLayouts runs a test on one node, and on a cluster, where through(i) goes round the nodes, the home last.
func inBothLayouts(t *testing.T, test func(t *testing.T, through func(url string, i int) *nodetest.Node), options ...nodetest.Option) {
	t.Parallel()
	t.Run("one node", func(t *testing.T) {
		n := nodetest.Start(t, options...)
		test(t, func(string, int) *nodetest.Node { return n })
	})
	t.Run("cluster", func(t *testing.T) {
		c := nodetest.StartCluster(t, 3, append(options, noReplicas)...)
		test(t, func(url string, i int) *nodetest.Node { return c.Nearest(url)[2-i%3] })
	})
}

func TestClientsShareOneFetchAsItArrives(t *testing.T) {
	inBothLayouts(t, func(t *testing.T, through func(string, int) *nodetest.Node) {
		file := nodetest.StartDownload(t, 1, 900<<10)
		var halves, wholes sync.WaitGroup
		for i := range 12 {
			halves.Add(1)
			wholes.Go(func() {
				body := file.ReadHalf(through(file.URL, i))
				halves.Done()
				file.ReadRest(body)
			})
		}
		halves.Wait()
		file.Finish()
		if wholes.Wait(); file.Count() != 1 {
			t.Errorf("the origin saw %d requests", file.Count())
		}
	})
}

func TestSlowAndDepartedClientsHoldUpNobody(t *testing.T) {
	inBothLayouts(t, func(t *testing.T, through func(string, int) *nodetest.Node) {
		file := nodetest.StartDownload(t, 1, 24<<20)
		_ = file.ReadHalf(through(file.URL, 0)).Close()
		stalled := file.ReadHalf(through(file.URL, 1))
		file.Finish()
		for i := range 3 {
			file.ReadRest(file.ReadHalf(through(file.URL, i)))
		}
		if file.ReadRest(stalled); file.Count() != 1 {
			t.Errorf("the origin saw %d requests", file.Count())
		}
	})
}

func TestBrokenBodyReachesAllAsBrokenAndIsNotKept(t *testing.T) {
	inBothLayouts(t, func(t *testing.T, through func(string, int) *nodetest.Node) {
		file := nodetest.StartDownload(t, 1, 900<<10)
		bodies := []io.ReadCloser{file.ReadHalf(through(file.URL, 0)), file.ReadHalf(through(file.URL, 1))}
		file.Break()
		for i, body := range bodies {
			if _, err := io.ReadAll(body); err == nil {
				t.Errorf("client %d took a broken body for whole", i)
			}
		}
		if got := through(file.URL, 2).Get(file.URL); got.Body != string(file.Content()) || got.Hit() {
			t.Errorf("afterwards: %d bytes, %s", len(got.Body), got.CacheStatus())
		}
	})
}

func TestRangesOfAnArrivingBody(t *testing.T) {
	inBothLayouts(t, func(t *testing.T, through func(string, int) *nodetest.Node) {
		const size = 16 << 20
		file := nodetest.StartDownload(t, 1, size)
		body := file.ReadHalf(through(file.URL, 0))
		for i := range 3 {
			n := through(file.URL, i)
			if got := n.Get(file.URL, "Range: bytes=100-299"); got.Body != string(file.Content()[100:300]) || !got.Hit() {
				t.Errorf("node %d, a range that has arrived: %d, %s", i, got.Status, got.CacheStatus())
			}
			if got := n.Get(file.URL, "Range: bytes=-100"); got.Body != string(file.Content()[size-100:]) || got.Hit() {
				t.Errorf("node %d, a range far ahead: %d, %s", i, got.Status, got.CacheStatus())
			}
		}
		file.Finish()
		file.ReadRest(body)
	})
}

func TestSeveralRanges(t *testing.T) {
	inBothLayouts(t, func(t *testing.T, through func(string, int) *nodetest.Node) {
		file := nodetest.StartDownload(t, 1, 900<<10)
		file.Finish()
		through(file.URL, 2).Get(file.URL)
		got := through(file.URL, 0).Get(file.URL, "Range: bytes=800000-800009,5-6")
		_, params, _ := mime.ParseMediaType(got.Header.Get("Content-Type"))
		parts := multipart.NewReader(strings.NewReader(got.Body), params["boundary"])
		for _, span := range [][2]int{{800000, 800009}, {5, 6}} {
			part, err := parts.NextPart()
			if err != nil {
				t.Fatal(err, got.Status, got.CacheStatus())
			}
			data, _ := io.ReadAll(part)
			if !bytes.Equal(data, file.Content()[span[0]:span[1]+1]) || part.Header.Get("Content-Range") != fmt.Sprintf("bytes %d-%d/921600", span[0], span[1]) {
				t.Errorf("%v: got %v, %x", span, part.Header, data)
			}
		}
	})
}

func TestBodiesLargerThanTheStorePassThrough(t *testing.T) {
	content := make([]byte, 8<<20)
	_, _ = rand.NewChaCha8([32]byte{}).Read(content)
	inBothLayouts(t, func(t *testing.T, through func(string, int) *nodetest.Node) {
		origin := nodetest.StartOrigin(t, func(w http.ResponseWriter, r *http.Request) {
			w.Header().Set("Cache-Control", "max-age=60")
			if r.URL.Path == "/announced" {
				w.Header().Set("Content-Length", strconv.Itoa(len(content)))
			}
			_, _ = w.Write(content)
		})
		var clients sync.WaitGroup
		for i := range 12 {
			url := origin.URL + []string{"/announced", "/chunked"}[i%2]
			clients.Go(func() {
				if got := through(url, i).Get(url); got.Body != string(content) {
					t.Errorf("%s: %d bytes, %s", url, len(got.Body), got.CacheStatus())
				}
			})
		}
		clients.Wait()
	}, func(cfg *node.Config) { cfg.Memory, cfg.Disk = 1<<20, 2<<20 })
}

func TestStaleWhileRevalidate(t *testing.T) {
	inBothLayouts(t, func(t *testing.T, through func(string, int) *nodetest.Node) {
		var asked atomic.Int32
		answer := make(chan struct{})
		origin := nodetest.StartOrigin(t, func(w http.ResponseWriter, r *http.Request) {
			w.Header().Set("Cache-Control", "max-age=100, stale-while-revalidate=1000")
			if asked.Add(1) == 1 {
				w.Header().Set("Age", "200")
				_, _ = io.WriteString(w, "old")
				return
			}
			select {
			case <-answer:
				_, _ = io.WriteString(w, "new")
			case <-r.Context().Done():
			}
		})
		for i := range 6 {
			if got := through(origin.URL, i).Get(origin.URL); got.Body != "old" || got.Hit() != (i > 0) {
				t.Fatalf("request %d: %q, %s", i, got.Body, got.CacheStatus())
			}
		}
		close(answer)
		for i := range 3 {
			nodetest.Eventually(t, "the new body is served", func() bool { return through(origin.URL, i).Get(origin.URL).Body == "new" })
		}
		if origin.Count() != 2 {
			t.Errorf("the origin saw %d requests", origin.Count())
		}
	})
}

func TestUnsafeMethodBarsAFetchInFlight(t *testing.T) {
	for _, field := range []string{"Accept: */*", "Cache-Control: no-cache"} {
		t.Run(field, func(t *testing.T) {
			inBothLayouts(t, func(t *testing.T, through func(string, int) *nodetest.Node) {
				changed := make(chan struct{})
				origin := nodetest.StartOrigin(t, func(w http.ResponseWriter, r *http.Request) {
					w.Header().Set("Cache-Control", "max-age=60")
					if r.Header.Get("X-Slow") != "" {
						select {
						case <-changed:
						case <-time.After(nodetest.Timeout):
						}
						_, _ = io.WriteString(w, "old")
					}
				})
				var slow sync.WaitGroup
				slow.Go(func() { through(origin.URL, 0).Get(origin.URL, field, "X-Slow: yes") })
				nodetest.Eventually(t, "the fetch is under way", func() bool { return origin.Count() == 1 })
				if _, err := through(origin.URL, 1).Try(http.MethodPut, origin.URL); err != nil {
					t.Fatal(err)
				}
				close(changed)
				slow.Wait()
				for i := range 3 {
					if got := through(origin.URL, 2-i).Get(origin.URL); got.Body == "old" {
						t.Errorf("the body from before the PUT is served: %s", got.CacheStatus())
					}
				}
			})
		})
	}
}

func TestLocationIsInvalidatedToo(t *testing.T) {
	inBothLayouts(t, func(t *testing.T, through func(string, int) *nodetest.Node) {
		other := nodetest.StartOrigin(t, nodetest.Fresh())
		origin := nodetest.StartOrigin(t, func(w http.ResponseWriter, r *http.Request) {
			nodetest.AddFields(w.Header(), "Location: /item", "Content-Location: "+other.URL+"/item")
			nodetest.Fresh()(w, r)
		})
		own, foreign := origin.URL+"/item", other.URL+"/item"
		n := through(own, 0)
		n.Get(own)
		n.Get(foreign)
		if _, err := through(own, 1).Try(http.MethodPost, origin.URL+"/items"); err != nil {
			t.Fatal(err)
		}
		if n.Get(own).Hit() || !n.Get(foreign).Hit() {
			t.Error("want the origin's own URL invalidated, and no other's (RFC 9111 §4.4)")
		}
	})
}

func TestABodyThatOutgrowsTheStoreReachesItsClientInOneFetch(t *testing.T) {
	t.Parallel()
	content := strings.Repeat("0123456789", 400_000)
	origin := nodetest.StartOrigin(t, func(w http.ResponseWriter, r *http.Request) {
		w.Header().Set("Cache-Control", "max-age=60")
		_, _ = io.WriteString(w, content)
		if r.URL.Path == "/broken" {
			panic(http.ErrAbortHandler)
		}
	})
	n := nodetest.Start(t, func(cfg *node.Config) { cfg.Memory, cfg.Disk = 1<<20, 0 })
	if got := n.Get(origin.URL); got.Body != content || origin.Count() != 1 {
		t.Errorf("%d bytes after %d fetches", len(got.Body), origin.Count())
	}
	if got, err := n.Try(http.MethodGet, origin.URL+"/broken"); err == nil || !strings.HasPrefix(content, got.Body) {
		t.Errorf("a broken body gave %d bytes and %v", len(got.Body), err)
	}
}

// Each response has other bytes, so only the first fetch can serve those that joined it.
func TestClientsThatJoinedGetAllOfABodyThatOutgrowsEveryStore(t *testing.T) {
	inBothLayouts(t, func(t *testing.T, through func(string, int) *nodetest.Node) {
		content, joined := make([]byte, 6<<20), make(chan struct{})
		_, _ = rand.NewChaCha8([32]byte{}).Read(content)
		var fetches atomic.Int64
		origin := nodetest.StartOrigin(t, func(w http.ResponseWriter, _ *http.Request) {
			w.Header().Set("Cache-Control", "max-age=60")
			_, _ = w.Write(content[fetches.Add(1)-1 : 1000])
			_ = http.NewResponseController(w).Flush()
			<-joined
			_, _ = w.Write(content[1000:])
		})
		var begun, clients sync.WaitGroup
		for i := range 3 {
			begun.Add(1)
			clients.Go(func() {
				resp, err := through(origin.URL, i).Open(http.MethodGet, origin.URL, nil)
				if begun.Done(); err != nil {
					t.Error(err)
					return
				}
				defer resp.Body.Close()
				if got, err := io.ReadAll(resp.Body); err != nil || !bytes.Equal(got, content) {
					t.Errorf("client %d got %d bytes, %v", i, len(got), err)
				}
			})
			begun.Wait()
		}
		close(joined)
		clients.Wait()
	}, func(cfg *node.Config) { cfg.Memory, cfg.Disk = 1<<20, 0 })
}
