// Package warm fetches URLs and images into the cluster before any client asks for them.
package warm

import (
	"context"
	"errors"
	"fmt"
	"io"
	"net/http"
	"net/netip"
	"sync"
	"time"

	"github.com/pcache/pcache/internal/cache"
	"github.com/pcache/pcache/internal/entry"
	"github.com/pcache/pcache/internal/httpcache"
	"github.com/pcache/pcache/internal/journal"
	"github.com/pcache/pcache/internal/locate"
	"github.com/pcache/pcache/internal/metrics"
	"github.com/pcache/pcache/internal/mirror"
	"github.com/pcache/pcache/internal/origin"
	"github.com/pcache/pcache/internal/pin"
	"github.com/pcache/pcache/internal/remedy"
)

const (
	maxRedirects = 10
	// reportEvery spaces the reports on one download.
	reportEvery = time.Second
	// handOverTime is how long a warmed file's pieces may take to reach their keepers, before it is reported all the same.
	handOverTime = 30 * time.Second
)

// Warmer is safe for concurrent use.
type Warmer struct {
	Cache   *cache.Cache
	Mirror  *mirror.Mirror
	Locator *locate.Locator
	Pins    *pin.Pins
}

// Order is one thing to warm.
type Order struct {
	Target Target
	Pin    bool
	// Client is the caller, under whose guards the requests are made.
	Client netip.Addr
	// Progress hears of long downloads, from one goroutine at a time. total is -1 if unknown.
	Progress func(url string, bytes, total int64)
}

// Result is what the cluster now holds of a target.
type Result struct {
	Objects int   `json:"objects"`
	Bytes   int64 `json:"bytes"`
	// Fetched counts the objects that were not there before, or not whole.
	Fetched int `json:"fetched"`
	// Copies is how many pinned copies there are.
	Copies int    `json:"pinned_copies"`
	Note   string `json:"note,omitempty"`
}

// job is one Order under way.
type job struct {
	*Warmer
	Order
	header http.Header

	mu     sync.Mutex
	result Result
	stored []*entry.Head
}

// Warm returns once the target is stored, and pinned if so ordered. Its errors quote no query that may be a secret.
func (w *Warmer) Warm(ctx context.Context, order Order) (_ Result, err error) {
	j := &job{Warmer: w, Order: order, header: http.Header{"Accept": {"*/*"}, "User-Agent": {"pcached"}, "Via": {w.Cache.Via}}}
	if order.Target.Image != nil {
		err = j.image(ctx)
	} else {
		err = j.url(ctx)
	}
	if err == nil {
		err = j.confirm(ctx)
	}
	if err != nil || !order.Pin {
		return j.result, err
	}
	urls := make([]string, len(j.stored))
	for i, head := range j.stored {
		urls[i] = head.URL
	}
	if j.result.Copies, err = w.Pins.Add(ctx, order.Target.Name(w.Cache.Rules()), order.Target.platformName(), urls); err != nil {
		return j.result, fmt.Errorf("it is stored, but cannot be pinned: %w", err)
	}
	return j.result, nil
}

// url follows redirects as a client would, where no rule has the cache do that.
func (j *job) url(ctx context.Context) error {
	in := origin.Request{Method: http.MethodGet, URL: j.Target.URL, Local: j.Client.IsLoopback()}
	if scheme, _, _ := httpcache.SplitURL(in.URL); scheme == "https" && !j.Cache.Rules().Intercepts(httpcache.Prefix(in.URL).Host()) {
		j.result.Note = "this node does not intercept the host, so its clients' HTTPS will pass the copy by; add the host to --intercept"
	}
	for range maxRedirects {
		in.Header = j.header.Clone()
		resp, err := j.Cache.Do(ctx, new(in))
		if err != nil {
			return err
		}
		location := resp.Header.Get("Location")
		if !httpcache.IsRedirect(resp.Status) || location == "" {
			return j.read(ctx, resp, io.Discard)
		}
		source := netip.Addr{}
		if head := resp.Outcome.Head; head != nil {
			source, j.stored = head.Source, append(j.stored, head)
		} else if resp.Origin != nil {
			source = resp.Origin.Source
		}
		if resp.Body != nil {
			_, _ = io.CopyN(io.Discard, resp.Body, mirror.MaxManifestBytes) // a redirect is stored only if it is whole
			_ = resp.Body.Close()
		}
		// Another machine's server may not lead to this machine's own.
		in.URL, in.Local = httpcache.Resolve(in.URL, location), in.Local && j.Cache.Origins.Guard.Class(source) == origin.Machine
		if _, err := httpcache.CanonicalURL(in.URL); err != nil {
			return errors.New("it redirects to something that is no HTTP URL")
		}
	}
	return fmt.Errorf("it leads through more than %d redirects", maxRedirects)
}

// read sees a response into the store, and closes it.
func (j *job) read(ctx context.Context, resp *cache.Response, into io.Writer) error {
	if resp.Body != nil {
		defer resp.Body.Close()
		defer context.AfterFunc(ctx, func() { _ = resp.Body.Close() })()
	}
	head, reason := resp.Outcome.Head, resp.Outcome.WhyNotCached()
	switch {
	case resp.Status != http.StatusOK:
		return fmt.Errorf("the origin answered %d %s", resp.Status, http.StatusText(resp.Status))
	case head == nil || reason != "":
		return fmt.Errorf("it cannot be stored (%s). %s", reason, remedy.Explain(reason))
	}
	there := resp.Outcome.Result != metrics.Miss && (!head.InPieces || j.whole(ctx, head))
	counted := &progress{job: j, head: head, bytes: head.Size, last: time.Now()}
	if !there || !head.InPieces || into != io.Discard {
		counted.bytes = 0
		if _, err := io.Copy(io.MultiWriter(into, counted), resp.Body); err != nil {
			return err
		}
	}
	j.mu.Lock()
	defer j.mu.Unlock()
	j.stored, j.result.Objects, j.result.Bytes = append(j.stored, head), j.result.Objects+1, j.result.Bytes+counted.bytes
	if !there {
		j.result.Fetched++
	}
	return nil
}

type progress struct {
	job   *job
	head  *entry.Head
	bytes int64
	last  time.Time
}

func (p *progress) Write(data []byte) (int, error) {
	if p.bytes += int64(len(data)); time.Since(p.last) >= reportEvery {
		p.last = time.Now()
		shown, _ := journal.Shown(p.head.URL)
		p.job.mu.Lock()
		defer p.job.mu.Unlock()
		p.job.Progress(shown, p.bytes, p.head.Size)
	}
	return len(data), nil
}

// whole reports whether the cluster has all of a body.
func (j *job) whole(ctx context.Context, head *entry.Head) bool {
	if pieces := j.Cache.Transfers.Pieces; head.InPieces {
		return pieces.Copies(ctx, pieces.FileOf(head)) > 0
	} else if e := j.Cache.Entries.Get(head.ID); e != nil && !e.Transient() {
		return true
	} else if !j.Cache.Holdings.Shareable(head) {
		return false
	}
	found, err := j.Locator.Locate(ctx, head.ID.Key)
	return err == nil && len(found.Holders) > 0
}

// confirm looks for everything again, since a store that is too small loses the first parts to the last.
func (j *job) confirm(ctx context.Context) error {
	for began := time.Now(); j.Cache.Transfers.Pieces.HandingOver() && time.Since(began) < handOverTime && ctx.Err() == nil; {
		time.Sleep(10 * time.Millisecond)
	}
	for _, head := range j.stored {
		if !j.whole(ctx, head) {
			shown, _ := journal.Shown(head.URL)
			return fmt.Errorf("no node had the room to keep all of %s; see --disk", shown)
		}
	}
	return nil
}
