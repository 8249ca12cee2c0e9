package cache

import (
	"net/http"
	"sync"

	"github.com/pcache/pcache/internal/httpcache"
	"github.com/pcache/pcache/internal/keyspace"
	"github.com/pcache/pcache/internal/metrics"
	"github.com/pcache/pcache/internal/origin"
)

// forward passes on a request that no store can answer.
func (c *Cache) forward(req *request, reason httpcache.Reason) (*Response, error) {
	if req.OnlyIfCached() && req.Method == http.MethodGet {
		return nil, ErrNotCached
	}
	resp, err := c.Origins.Do(req.client, req.in)
	if err != nil {
		return nil, err
	}
	if req.Invalidates(resp.Status) {
		c.invalidate(req, resp)
	}
	outcome := Outcome{Result: metrics.Bypass, Forward: "bypass", Status: resp.Status, Reason: reason}
	if reason == httpcache.ReasonMethod {
		outcome.Forward, outcome.Reason = "method", ""
	}
	return passOn(resp, outcome), nil
}

// invalidate purges the URLs that an unsafe method has changed (RFC 9111 §4.4),
// before the client can ask for them again.
func (c *Cache) invalidate(req *request, resp *origin.Response) {
	keys := map[keyspace.Key]bool{req.key: true}
	for _, name := range [...]string{"Location", "Content-Location"} {
		if url, ok := httpcache.SameOrigin(req.URL, resp.Header.Get(name)); ok {
			keys[keyspace.Of(url)] = true
		}
	}
	shared := c.Origins.Guard.Class(resp.Source) == origin.Public
	var purges sync.WaitGroup
	for key := range keys {
		purges.Go(func() { c.Purger.Invalidate(key, shared) })
	}
	purges.Wait()
}
