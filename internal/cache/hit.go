package cache

import (
	"net/http"
	"time"

	"github.com/pcache/pcache/internal/metrics"
	"github.com/pcache/pcache/internal/origin"
	"github.com/pcache/pcache/internal/store"
)

// Hit is a stored 200 that answers a request as it is. It must be closed.
type Hit struct {
	*store.Meta
	store.Whole
	Outcome Outcome
}

// Hit is Do for a GET with a canonical URL, if that takes nothing but a
// complete, fresh copy. Otherwise it has counted nothing, and Do must answer.
// A body in memory is appended to blocks.
func (c *Cache) Hit(in *origin.Request, now time.Time, blocks [][]byte) (Hit, bool) {
	req := c.requestFor(c.lifetime, in.URL, in)
	if req.bypass() != "" || req.needsApproval() || req.Conditional() || len(req.Header["Range"]) > 0 {
		return Hit{}, false
	}
	_, held := c.stored(&req)
	if held == nil || held.Status != http.StatusOK || !held.Satisfies(req.Needs, now) || held.Header["Trailer"] != nil {
		return Hit{}, false
	}
	whole, ok := held.Whole(now, blocks)
	if !ok {
		return Hit{}, false
	}
	c.Cluster.Served(held)
	c.Cluster.CountLookup(0)
	hit := Hit{Meta: held.Meta, Whole: whole, Outcome: Outcome{Result: metrics.LocalHit}}
	hit.Outcome.describe(&held.Response, now)
	return hit, true
}
