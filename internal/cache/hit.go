package cache

import (
	"net/http"
	"time"

	"github.com/pcache/pcache/internal/blob"
	"github.com/pcache/pcache/internal/entry"
	"github.com/pcache/pcache/internal/metrics"
	"github.com/pcache/pcache/internal/origin"
)

// Hit is a stored 200 that answers a request as it is.
type Hit struct {
	*entry.Head
	Length int64
	// The body is in Blocks, which must not be changed, or else in a verified File, which must be closed.
	Blocks  [][]byte
	File    *blob.Reader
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
	if held == nil || held.Status != http.StatusOK || !held.Satisfies(req.Constraints, now) || held.Header["Trailer"] != nil {
		return Hit{}, false
	}
	hit, inMemory := Hit{Head: held.Head, Outcome: Outcome{Result: metrics.LocalHit}}, false
	if hit.Blocks, inMemory = held.Blob.AppendBlocks(blocks); !inMemory {
		if hit.File = held.Blob.OpenVerified(now); hit.File == nil {
			return Hit{}, false
		}
	}
	c.Holdings.Served(held)
	c.Holdings.CountLookup(0)
	hit.Length = held.Blob.Length()
	hit.Outcome.describe(&held.Response, now)
	return hit, true
}
