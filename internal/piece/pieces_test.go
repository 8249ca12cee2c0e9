package piece_test

import (
	"crypto/sha256"
	"fmt"
	"net/http"
	"strings"
	"sync"
	"sync/atomic"
	"testing"

	"github.com/pcache/pcache/internal/entry"
	"github.com/pcache/pcache/internal/node"
	"github.com/pcache/pcache/internal/nodetest"
	"github.com/pcache/pcache/internal/rules"
)

// raced is what trials of the origin may add, when a source stalls.
const raced = 4 * entry.PieceSize

func TestParallelRangesOnSeveralNodesFillTheCache(t *testing.T) {
	const chunk = 2_500_000
	c, s := nodetest.StartCluster(t, 4), startSite(t, 30_000_000)
	var clients sync.WaitGroup
	for _, n := range c.Nodes[:3] {
		for first := range 2 {
			clients.Go(func() {
				for start := first * chunk; start < s.size; start += 2 * chunk {
					s.getRange(n, start, chunk)
				}
			})
		}
	}
	clients.Wait()
	if got := s.get(c.Nodes[3]); !got.Hit() {
		t.Error(got.CacheStatus())
	}
	s.wantBytes(2 * s.size) // of three copies without sharing; the benchmark has the figure for an idle machine
}

func TestASmallRangeCostsOnlyThePiecesThatItTouches(t *testing.T) {
	c, s := nodetest.StartCluster(t, 2), startSite(t, 64*mib)
	s.getRange(c.Nodes[0], 21*mib, 16<<10)
	s.awaitHeld(c.Nodes[1], entry.PieceSize)
	if got := s.getRange(c.Nodes[1], 20*mib+5, mib); !got.Hit() {
		t.Error(got.CacheStatus())
	}
	if got := s.getRange(c.Nodes[1], 40*mib-10, 20); !strings.Contains(got.CacheStatus(), "fwd=partial") {
		t.Error(got.CacheStatus())
	}
	s.awaitHeld(c.Nodes[0], 3*entry.PieceSize)
	s.wantBytes(3 * entry.PieceSize)
}

func TestOnlyTheRestIsFetchedAfterABreakOrAStall(t *testing.T) {
	for name, fault := range map[string]func(*http.Request){"a break": breakOff, "a stall": hang} {
		t.Run(name, func(t *testing.T) {
			c, s := nodetest.StartCluster(t, 2), startSite(t, 30*mib, firstStops(21*mib, fault))
			var clients sync.WaitGroup
			for _, n := range c.Nodes {
				clients.Go(func() { s.get(n) })
			}
			clients.Wait()
			s.wantBytes(s.size + raced)
		})
	}
}

func TestFollowersFetchOnlyTheRestWhenTheFetcherDies(t *testing.T) {
	for fetcher := range 2 { // the home, or another node
		c, s := nodetest.StartCluster(t, 3), startSite(t, 30*mib, firstStops(25*mib, hang))
		nodes := c.Nearest(s.URL)
		s.begin(nodes[fetcher], mib)
		first, second := s.begin(nodes[1-fetcher], 24*mib), s.begin(nodes[2], 24*mib)
		c.Kill(nodes[fetcher])
		first()
		second()
		s.wantBytes(s.size + entry.PieceSize + raced)
	}
}

func TestAFileMayBeLargerThanAnyOneDisk(t *testing.T) {
	c := nodetest.StartCluster(t, 4, noLocalCopies, func(cfg *node.Config) { cfg.Disk = 48 * mib })
	s := startSite(t, 64*mib)
	s.get(c.Nodes[0])
	nodetest.Eventually(t, "each node keeps a quarter", func() bool {
		for _, n := range c.Nodes {
			if kept := n.Metric("pcache_store_bytes", "home"); kept < 16*mib || kept > 17*mib {
				return false
			}
		}
		return true
	})
	s.get(c.Nodes[1])
	s.get(c.Nodes[2])
	if s.wantBytes(s.size + raced); c.Metric("pcache_store_objects", "home") != 1 {
		t.Errorf("%.0f objects are counted", c.Metric("pcache_store_objects", "home"))
	}
}

func TestPiecesOutliveARestartAndGoWithAPurge(t *testing.T) {
	n, s := nodetest.Start(t), startSite(t, 9*mib)
	s.get(n)
	n = n.Restart()
	for range 3 { // the later ones may be sent by the kernel
		if got := s.get(n); !got.Hit() || !n.Object(s.URL).Complete {
			t.Error(got.CacheStatus())
		}
	}
	n.Purge(s.URL)
	nodetest.Eventually(t, "the pieces are gone", func() bool { return n.Metric("pcache_store_bytes") == 0 })
}

func TestA304KeepsThePieces(t *testing.T) {
	c, s := nodetest.StartCluster(t, 2), startSite(t, 9*mib)
	s.get(c.Nodes[0])
	for _, n := range c.Nodes {
		if got := s.get(n, "Cache-Control: no-cache"); !strings.Contains(got.CacheStatus(), "fwd-status=304") {
			t.Error(got.CacheStatus())
		}
	}
	s.wantBytes(s.size + raced)
}

func TestTwoVersionsNeverMeetInOneBody(t *testing.T) {
	ignoreIfRange := func(w http.ResponseWriter, r *http.Request, _ int64) http.ResponseWriter {
		r.Header.Del("If-Range")
		return w
	}
	for _, quirks := range [][]quirk{nil, {ignoreIfRange}} {
		n, s := nodetest.Start(t), startSite(t, 12*mib, quirks...)
		s.getRange(n, 0, 4*mib)
		old := string(s.content())
		s.generation.Add(1)
		if got, err := n.Try(http.MethodGet, s.URL); err == nil || !strings.HasPrefix(old, got.Body) {
			t.Errorf("%d bytes and %v", len(got.Body), err)
		}
		s.get(n)

		// A change that shows before the first byte costs the client nothing.
		s.generation.Add(1)
		n.Purge(s.URL)
		s.getRange(n, 0, 4*mib)
		s.generation.Add(1)
		s.getRange(n, 8*mib, mib)
	}
}

func TestOriginsThatCannotJoinRangesStillServeThem(t *testing.T) {
	for name, q := range map[string]quirk{
		"each server has its own ETag": func(w http.ResponseWriter, _ *http.Request, n int64) http.ResponseWriter {
			w.Header().Set("Etag", fmt.Sprintf(`"server %d"`, n))
			return w
		},
		"a weak ETag": func(w http.ResponseWriter, _ *http.Request, _ int64) http.ResponseWriter {
			w.Header().Set("Etag", `W/"a"`)
			return w
		},
		"the signature covers the range": func(w http.ResponseWriter, r *http.Request, _ int64) http.ResponseWriter {
			if asked := r.Header.Get("Range"); asked != "" && !strings.HasSuffix(asked, "999999") {
				http.Error(w, "the signature does not match", http.StatusForbidden)
				return nil
			}
			return w
		},
		"private": func(w http.ResponseWriter, _ *http.Request, _ int64) http.ResponseWriter {
			w.Header().Set("Cache-Control", "private")
			return w
		},
	} {
		t.Run(name, func(t *testing.T) {
			n, s := nodetest.Start(t), startSite(t, 12_000_000, q)
			for start := 9_000_000; start >= 0; start -= 3_000_000 {
				s.getRange(n, start, 3_000_000)
			}
			s.get(n)
		})
	}
}

func TestAnOriginThatIgnoresRangesFillsHolesToo(t *testing.T) {
	ignoreRanges := func(w http.ResponseWriter, r *http.Request, _ int64) http.ResponseWriter {
		r.Header.Del("Range")
		return w
	}
	n, s := nodetest.Start(t), startSite(t, 12*mib, ignoreRanges, firstStops(7*mib, breakOff))
	s.get(n)
	if got := s.getRange(n, 9*mib, mib); !got.Hit() {
		t.Error(got.CacheStatus())
	}
}

func TestAPrivateAnswerNeverFillsASharedFile(t *testing.T) {
	privateToUsers := func(w http.ResponseWriter, r *http.Request, _ int64) http.ResponseWriter {
		if r.Header.Get("Cookie") != "" {
			w.Header().Set("Cache-Control", "private")
		}
		return w
	}
	n, s := nodetest.Start(t), startSite(t, 12*mib, privateToUsers)
	s.getRange(n, 0, 2*mib)
	s.get(n, "Cookie: user=1")
	if held := n.Locate(s.URL).Pieces; held != nil && held.HeldBytes > entry.PieceSize {
		t.Errorf("%d bytes are held", held.HeldBytes)
	}
}

func TestPiecesFromAPrivateAddressStayOnTheirNode(t *testing.T) {
	c, s := nodetest.StartCluster(t, 2, func(cfg *node.Config) { cfg.AllowOrigins = nil }), startSite(t, 9*mib)
	for _, n := range c.Nodes {
		if s.get(n); !s.get(n).Hit() {
			t.Error("it was not stored")
		}
	}
	if sent := c.Metric("pcache_peer_bytes_total", "sent", "object"); sent > 0 {
		t.Errorf("%.0f bytes went to peers", sent)
	}
}

func TestAWrongDigestBreaksTheBodyAndIsNotKept(t *testing.T) {
	rule := nodetest.WithRules(t, nil, rules.Spec{Hosts: []string{"127.0.0.1"}, Path: "^/(?P<sha256>.+)"})
	for _, inRanges := range []bool{false, true} {
		c, s := nodetest.StartCluster(t, 2, rule), startSite(t, 9*mib)
		s.URL += fmt.Sprintf("/%x", sha256.Sum256(noise()[1:][:s.size]))
		if inRanges {
			s.getRange(c.Nodes[0], 4*mib, 5*mib)
			s.getRange(c.Nodes[0], 0, 4*mib)
		}
		if got, err := c.Nodes[1].Try(http.MethodGet, s.URL); err == nil || len(got.Body) == s.size {
			t.Errorf("%d bytes and %v", len(got.Body), err)
		}
		s.generation.Store(1)
		s.get(c.Nodes[1])
		s.getRange(c.Nodes[0], mib, mib)
	}
}

func TestReadersGoAroundANodeWithAnUploadLimit(t *testing.T) {
	const limit = 100 << 10
	c, s := nodetest.StartCluster(t, 1, func(cfg *node.Config) { cfg.UploadLimit = limit }), startSite(t, 64*mib)
	s.get(c.Nodes[0])
	other := c.Add()
	c.Settle()
	if s.get(other); other.Metric("pcache_piece_bytes_total", "origin") < float64(s.size/2) {
		t.Errorf("%.0f bytes came from the limited node", other.Metric("pcache_piece_bytes_total", "peer"))
	}
}

func TestADigestDoesNotJoinWhatTheETagsTellApart(t *testing.T) {
	rule := nodetest.WithRules(t, nil, rules.Spec{Hosts: []string{"127.0.0.1"}, Path: "^/(?P<sha256>.+)"})
	n, s := nodetest.Start(t, rule), startSite(t, 9*mib)
	s.URL += fmt.Sprintf("/%x", sha256.Sum256(noise()[1:][:s.size]))
	s.getRange(n, 0, 4*mib)
	s.generation.Store(1)
	if got, err := n.Try(http.MethodGet, s.URL, "Range: bytes=3145728-"); err == nil && got.Body != string(s.content()[3*mib:]) {
		t.Error("two versions met in one body")
	}
	s.getRange(n, 3*mib, 6*mib)
}

func TestADownloadOutlivesAChangeAndItsPurge(t *testing.T) {
	n, s := nodetest.Start(t), startSite(t, 40*mib)
	s.get(n)
	finish := s.begin(n, mib)
	s.generation.Store(1)
	n.Purge(s.URL)
	s.get(n)
	s.generation.Store(0) // which is what finish compares with
	requests := s.requests.Load()
	if finish(); s.requests.Load() != requests {
		t.Error("the download had to ask the origin")
	}
}

func TestOneClientsAnswersLeaveTheFileAlone(t *testing.T) {
	byCookie := func(w http.ResponseWriter, r *http.Request, _ int64) http.ResponseWriter {
		switch r.Header.Get("Cookie") {
		case "user=unknown":
			w.Header().Set("Cache-Control", "no-store")
			http.NotFound(w, r)
			return nil
		case "user=known":
			w.Header().Set("Cache-Control", "private")
			w.Header().Set("Etag", `"personal"`)
		}
		return w
	}
	n, s := nodetest.Start(t), startSite(t, 12*mib, byCookie)
	s.getRange(n, 0, 4*mib)
	if got := n.Get(s.URL, "Cookie: user=unknown", "Range: bytes=9000000-"); got.Status != http.StatusNotFound {
		t.Errorf("status %d", got.Status)
	}
	if _, err := n.Try(http.MethodGet, s.URL, "Cookie: user=known"); err == nil {
		t.Error("two files met in one body")
	}
	s.get(n, "Cookie: user=known")
	if got := s.getRange(n, 0, 4*mib); !got.Hit() {
		t.Error(got.CacheStatus())
	}
}

func TestAFileWithHolesIsNotPromisedWithoutTheOrigin(t *testing.T) {
	var down atomic.Bool
	n, s := nodetest.Start(t), startSite(t, 12*mib, func(w http.ResponseWriter, _ *http.Request, _ int64) http.ResponseWriter {
		if w.Header().Set("Cache-Control", "max-age=3600, stale-if-error=3600"); down.Load() {
			w.Header().Del("Cache-Control")
			w.WriteHeader(http.StatusServiceUnavailable)
			return nil
		}
		return w
	})
	s.getRange(n, 0, 2*mib)
	s.awaitHeld(n, 2*mib)
	down.Store(true)
	for field, want := range map[string]int{"only-if-cached": http.StatusGatewayTimeout, "no-cache, stale-if-error=60": http.StatusServiceUnavailable} {
		if got := n.Get(s.URL, "Cache-Control: "+field); got.Status != want {
			t.Errorf("%s: status %d", field, got.Status)
		}
	}
	if got := n.Get(s.URL, "Cache-Control: only-if-cached", "Range: bytes=5-9"); got.Body != string(s.content()[5:10]) {
		t.Errorf("status %d", got.Status)
	}
}

func TestARefusedHoleIsPassedOnAsTheClientAskedForIt(t *testing.T) {
	var strict atomic.Bool
	n, s := nodetest.Start(t), startSite(t, 60*mib, func(w http.ResponseWriter, r *http.Request, _ int64) http.ResponseWriter {
		if strict.Load() && r.Header.Get("Range") != fmt.Sprintf("bytes=%d-%d", 56*mib-10, 56*mib+9) {
			w.WriteHeader(http.StatusForbidden)
			return nil
		}
		return w
	})
	s.getRange(n, 54*mib, 2*mib)
	strict.Store(true)
	s.getRange(n, 56*mib-10, 20)
	s.wantBytes(2*mib + 20)
}
