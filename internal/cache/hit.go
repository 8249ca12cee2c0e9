package cache

import (
	"context"
	"io"
	"net/http"
	"time"

	"github.com/pcache/pcache/internal/blob"
	"github.com/pcache/pcache/internal/entry"
	"github.com/pcache/pcache/internal/httpcache"
	"github.com/pcache/pcache/internal/metrics"
	"github.com/pcache/pcache/internal/origin"
	"github.com/pcache/pcache/internal/transfer"
)

// Hit is a stored 200 that answers a request as it is.
type Hit struct {
	*entry.Head
	Length int64
	// The body is in Blocks, which must not be changed, or else it starts with a verified File.
	// For a body in pieces that is the first, and Piece and Rest give the others.
	Blocks  [][]byte
	File    *blob.Reader
	Outcome Outcome
	// held keeps large Blocks counted against the memory.
	held *blob.Reader
}

// Close lets go of the body.
func (h *Hit) Close() {
	for _, r := range [...]*blob.Reader{h.File, h.held} {
		if r != nil {
			_ = r.Close()
		}
	}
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
	hit, inMemory := Hit{Head: held.Head, Length: held.Blob.Length(), Outcome: Outcome{Result: metrics.LocalHit}}, false
	if held.InPieces {
		hit.Length, hit.File = held.Size, c.Piece(held.Head, 0, now)
	} else if hit.Blocks, inMemory = held.Blob.AppendBlocks(blocks); !inMemory {
		hit.File = held.Blob.OpenVerified(now)
	} else if hit.Length > blob.SmallBody {
		hit.held, _ = held.Blob.Open(c.lifetime) // only opening a file can fail
	}
	if !inMemory && hit.File == nil {
		return Hit{}, false
	}
	c.Holdings.Served(held)
	c.Holdings.CountLookup(0)
	c.describe(&hit.Outcome, held.Head, now)
	return hit, true
}

// Piece returns a piece of a Hit if it is in a verified file here, and may be sent without being read. Otherwise it returns nil.
func (c *Cache) Piece(head *entry.Head, index int, now time.Time) *blob.Reader {
	pieces := c.Transfers.Pieces
	b := pieces.Stored(pieces.FileOf(head), index)
	if b == nil || head.Digest != nil || head.Borrowed != nil {
		return nil
	}
	b.Touch()
	return b.OpenVerified(now)
}

// Rest returns the body of a Hit in pieces from an offset on, wherever that is.
func (c *Cache) Rest(ctx context.Context, in *origin.Request, head *entry.Head, offset int64) io.ReadCloser {
	req := new(c.requestFor(ctx, in.URL, in))
	src := c.Transfers.FromPieces(ctx, head, c.originOf(req, head))
	rest := &body{Body: transfer.NewBody(src, head.Size), cache: c, req: req, head: head}
	rest.Select(httpcache.Range{Start: offset, Length: head.Size - offset})
	return rest
}
