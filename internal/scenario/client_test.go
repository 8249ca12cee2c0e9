package scenario

import (
	"bytes"
	"cmp"
	"context"
	"crypto/rand"
	"fmt"
	"io"
	"net/http"
	"time"

	"github.com/pcache/pcache/internal/keyspace"
	"github.com/pcache/pcache/internal/metrics"
	"github.com/pcache/pcache/internal/origin"
)

// request is a client's GET, and what the client may expect of it.
type request struct {
	*resource
	through *member
	reload  bool
	// length, if set, asks for a range.
	offset, length int
	// slower makes the origin think that much longer, if this request is the one that reaches it.
	slower time.Duration
	// atLeast is the oldest generation that may answer.
	atLeast int
	// within is how much longer than a direct request it may take. Zero means a second.
	within time.Duration
}

// get checks the answer against the origin's history, and returns what became of the request.
func (q request) get() metrics.Result {
	w, p := q.through.world, q.through.process.Load()
	if p == nil {
		return metrics.Error
	}
	header := http.Header{"X-Client": {rand.Text()}, "X-Think": {q.slower.String()}}
	if q.reload {
		header.Set("Cache-Control", "no-cache")
	}
	if q.length > 0 {
		header.Set("Range", fmt.Sprintf("bytes=%d-%d", q.offset, q.offset+q.length-1))
	}
	start := time.Now()
	ctx, cancel := context.WithTimeout(p.alive, 5*time.Minute)
	defer cancel()
	resp, err := p.core.Cache.Do(ctx, &origin.Request{Method: http.MethodGet, URL: q.url, Header: header})
	fail := func(format string, args ...any) {
		w.Errorf("%s through %s at %s: %s", q.url, q.through.addr, start.Format("04:05.000"), fmt.Sprintf(format, args...))
	}
	if err != nil {
		if p.alive.Err() == nil {
			fail("%v", err)
		}
		return metrics.Error
	}
	body, err := io.ReadAll(resp.Body)
	_ = resp.Body.Close()

	var generation int
	if _, err := fmt.Sscanf(resp.Header.Get("Etag"), `"%d"`, &generation); err != nil {
		fail("status %d with %v", resp.Status, resp.Header)
	}
	want, status := q.content(generation), resp.Outcome.AppendCacheStatus(nil)
	if resp.Status == http.StatusPartialContent {
		want = want[q.offset:][:q.length]
	}
	if *showLog {
		w.Logf("%s through %s at %s: generation %d after %s (%s)", q.url, q.through.addr, start.Format("04:05.000"), generation, time.Since(start), status)
	}
	switch took, allowed := time.Since(start), q.think+q.slower+q.transfer+cmp.Or(q.within, time.Second); {
	case !bytes.HasPrefix(want, body) || err == nil && len(body) != len(want):
		fail("%d wrong bytes (%s)", len(body), status)
	case q.private && resp.Header.Get("X-Client") != header.Get("X-Client"):
		fail("another client's response (%s)", status)
	case p.alive.Err() != nil: // a node that is being stopped owes nothing more
	case generation < q.atLeast || q.endedBefore(generation, start.Add(-q.maxAge)) || q.reload && q.endedBefore(generation, start):
		fail("generation %d is outdated; at least %d is due (%s)", generation, q.atLeast, status)
	// A body whose source is lost cannot be finished from a later generation.
	case err != nil && !q.endedBefore(generation, time.Now()):
		fail("%v (%s)", err, status)
	case took > allowed:
		fail("it took %s, and %s is allowed (%s)", took, allowed, status)
	}
	return resp.Outcome.Result
}

// start makes the request in the background.
func (q request) start() { q.through.world.clients.Go(func() { q.get() }) }

// put changes a resource through a node, and returns the new generation.
func (m *member) put(r *resource) (generation int) {
	p := m.process.Load()
	resp, err := p.core.Cache.Do(p.alive, &origin.Request{Method: http.MethodPut, URL: r.url, Header: http.Header{}})
	if err == nil {
		_, err = fmt.Sscanf(resp.Header.Get("Etag"), `"%d"`, &generation)
		_ = resp.Body.Close()
	}
	if err != nil {
		m.world.Errorf("PUT %s: %v", r.url, err)
	}
	return generation
}

// purge changes a resource behind the cluster's back, purges it, and returns the new generation.
func (m *member) purge(r *resource) int {
	generation := r.change()
	m.process.Load().core.Purger.Purge(keyspace.Of(r.url))
	return generation
}

// holding returns the role and the version of a node's copy.
func (m *member) holding(r *resource) (role string, version uint64) {
	holdings := m.process.Load().core.Holdings
	if e := holdings.Newest(keyspace.Of(r.url)); e != nil {
		return string(holdings.Role(e)), e.Version
	}
	return "", 0
}
