package cache

import (
	"context"
	"encoding/hex"
	"errors"
	"fmt"
	"net/http"
	"slices"
	"time"

	"github.com/pcache/pcache/internal/entry"
	"github.com/pcache/pcache/internal/httpcache"
	"github.com/pcache/pcache/internal/metrics"
	"github.com/pcache/pcache/internal/origin"
	"github.com/pcache/pcache/internal/piece"
	"github.com/pcache/pcache/internal/transfer"
)

// storeInPieces stores a response that is all or part of a large file. It returns nil, with
// the response untouched, unless something shows which later responses are of the same file.
func (c *Cache) storeInPieces(req *request, f fetch) *answer {
	span, size, ok := httpcache.PartOf(f.resp.Status, f.resp.Header, f.resp.Length)
	// The answer to an If-Range may leave out fields that the client is taken to have.
	abridged := f.resp.Status == http.StatusPartialContent && req.Header["If-Range"] != nil && f.resp.Header["Content-Type"] == nil
	if !ok || size <= piece.MinFileSize || abridged || req.direct || c.changesOften(req) {
		return nil
	}
	header, received := asWhole(req, f.resp)
	validator, strong := received.StrongTag()
	if req.rule.Digest != nil {
		validator, strong = hex.EncodeToString(req.rule.Digest)+strongTagOf(&received), true
	}
	head := f.head(req, received, size, entry.BodyID{})
	head.InPieces, head.Digest, head.BodyID = true, req.rule.Digest, head.FileID(validator, !c.Holdings.Shareable(head))
	if !strong || c.whyNotStored(req, f, &received, false) != "" || !c.Transfers.Pieces.Fits(head) {
		return nil
	}
	src, err := c.Transfers.StoreInPieces(req.client, head, f.resp, span, c.originOf(req, head))
	if errors.Is(err, piece.ErrRetired) || errors.Is(err, piece.ErrRefused) {
		c.retired.Add(req.key, retirement{at: time.Now(), before: time.Now()})
	}
	if err != nil {
		return nil
	}
	c.notePass(req, http.StatusOK, "")
	f.outcome.Stored = true
	return &answer{Source: src, outcome: f.outcome, fromOrigin: header, conditionsJudged: !f.validating}
}

// strongTagOf returns a response's strong ETag, or nothing.
func strongTagOf(r *httpcache.Response) string {
	if tag, strong := r.StrongTag(); strong {
		return tag
	}
	return ""
}

// asWhole returns the 200 that a 200 or a 206 stands for.
func asWhole(req *request, resp *origin.Response) (http.Header, httpcache.Response) {
	header := resp.Header
	if resp.Status == http.StatusPartialContent {
		header = header.Clone()
		for _, name := range [...]string{"Content-Range", "Content-Length", "Content-Md5", "Content-Digest"} {
			delete(header, name)
		}
	}
	return header, req.underRule(httpcache.Receive(http.StatusOK, header, resp.Sent, resp.Received))
}

// openPieces gives an answer its body, if that is in pieces.
func (c *Cache) openPieces(req *request, a *answer) {
	if a.Copy != nil && a.Copy.InPieces && a.Pieces == nil {
		c.Transfers.OpenPieces(req.client, a.Source, c.originOf(req, a.Copy.Head))
	}
}

// awaitFirstPiece waits for the first byte of the spans, so that a failure costs only another try. It notes where that came from.
func (c *Cache) awaitFirstPiece(req *request, a *answer, spans []httpcache.Range, outcome *Outcome) error {
	if outcome.Result == metrics.Miss && outcome.Status == http.StatusOK {
		return nil // the client's own response brings it
	}
	// These cannot count on the origin to fill a hole.
	if pieces := c.Transfers.Pieces; (req.OnlyIfCached() || a.originFailed) && !pieces.Covers(req.client, pieces.FileOf(a.Copy.Head), spans) {
		return lost(errOriginOnly)
	}
	a.Pieces.Select(spans[0].Start, spans[0].Length)
	if err := a.Pieces.Prepare(); errors.Is(err, piece.ErrRetired) || errors.Is(err, piece.ErrLoanEnded) {
		return lost(err)
	} else if err != nil {
		// A signed link, for one, may be valid for the client's own range alone.
		return lost(errors.Join(errOriginOnly, err))
	}
	switch fromOrigin, fromPeer := a.Pieces.Source(); {
	case fromOrigin && outcome.Result != metrics.Miss:
		outcome.Result, outcome.Forward, outcome.Status, outcome.Stored = metrics.Miss, "partial", http.StatusPartialContent, true
	case fromPeer && outcome.Result == metrics.LocalHit:
		outcome.Result = metrics.PeerHit
	}
	return nil
}

// originOf returns a client's way to fetch the pieces that no node has, or nil if it forbids that.
func (c *Cache) originOf(req *request, head *entry.Head) *piece.Origin {
	if req.OnlyIfCached() {
		return nil
	}
	own := req.whole(c.lifetime) // the fetch may outlast the request
	return &piece.Origin{
		Open: func(ctx context.Context, span httpcache.Range) (*piece.Span, error) {
			return c.fetchSpan(own.whole(ctx), head, span)
		},
		Retire: func() { c.retire(head) },
		Digest: head.Digest,
	}
}

// fetchSpan fetches a part of a file for the store.
func (c *Cache) fetchSpan(req *request, head *entry.Head, span httpcache.Range) (*piece.Span, error) {
	f := c.newFetch(req)
	got, err := c.askForSpan(req, head, span.RangeField(), &f)
	if f.resp == nil {
		return nil, err
	}
	switch {
	case c.forThisClientAlone(req, f):
		err = piece.ErrRefused
	case err == nil && c.Origins.Guard.Class(f.resp.Source) != c.Origins.Guard.Class(head.Source):
		err = piece.ErrRefused
	case err == nil:
		f.resp.Body.MarkStored()
		return &piece.Span{Range: got, Body: f.resp.Body}, nil
	}
	return nil, errors.Join(err, f.resp.Body.Close())
}

// forThisClientAlone reports whether a part may not be stored. It then says nothing of the stored file, and the client's next requests go past that.
func (c *Cache) forThisClientAlone(req *request, f fetch) bool {
	_, received := asWhole(req, f.resp)
	reason := c.whyNotStored(req, f, &received, false)
	if reason == "" || f.resp.Status >= http.StatusMultipleChoices {
		return false
	}
	c.notePass(req, http.StatusOK, reason)
	return true
}

// askForSpan asks the origin for a range, and makes sure that the response is of the same file.
// It returns the span that the response holds. If there is a response, the caller must close it.
func (c *Cache) askForSpan(req *request, head *entry.Head, ranges string, f *fetch) (got httpcache.Range, err error) {
	tag := strongTagOf(&head.Response)
	if req.Header.Set("Range", ranges); tag != "" {
		req.Header.Set("If-Range", tag)
	}
	if !slices.Contains(head.Vary, "accept-encoding") {
		delete(req.Header, "Accept-Encoding") // the file is not encoded
	}
	if f.resp, err = c.send(req, *req.in); err != nil {
		return got, err
	}
	status, header := f.resp.Status, f.resp.Header
	got, size, ok := httpcache.PartOf(status, header, f.resp.Length)
	switch succeeded := status == http.StatusOK || status == http.StatusPartialContent; {
	case (status == http.StatusNotFound || status == http.StatusGone) && !req.Cookie && !req.Credentials,
		succeeded && (ok && size != head.Size || tag != "" && header.Get("Etag") != tag):
		return got, piece.ErrRetired
	case !ok || header.Get("Content-Encoding") != head.Header.Get("Content-Encoding"):
		return got, fmt.Errorf("%w: its status was %d", piece.ErrRefused, status)
	}
	return got, nil
}

// passOnRest gives a client whose pieces have failed the rest of its range straight from the origin.
func (c *Cache) passOnRest(req *request, head *entry.Head, body *transfer.Body) (err error) {
	rest := body.Rest()
	// A signed link may be valid for the client's own range alone.
	for _, ranges := range slices.Compact(append([]string{rest.RangeField()}, req.Header["Range"]...)) {
		again, f := req.whole(req.client), c.newFetch(req)
		var got httpcache.Range
		if got, err = c.askForSpan(again, head, ranges, &f); err == nil {
			if got.Start <= rest.Start && got.Start+got.Length >= rest.Start+rest.Length {
				return body.Continue(f.resp, got.Start)
			}
			err = piece.ErrRefused
		}
		if f.resp != nil {
			c.forThisClientAlone(again, f)
			_ = f.resp.Body.Close()
		}
	}
	return err
}

// retire purges an entry whose file the origin no longer has, unless it has been replaced already.
func (c *Cache) retire(head *entry.Head) {
	key := head.ID.Key
	if held := c.Entries.Get(head.ID); c.Entries.Ledger.EpochOf(key, head.URL) > head.Epoch || held != nil && held.BodyID != head.BodyID {
		return
	}
	if last, _ := c.retired.Get(key); last.body != head.BodyID {
		c.retired.Add(key, retirement{body: head.BodyID, at: time.Now(), before: last.at})
	}
	c.Purger.Invalidate(key, c.Holdings.Shareable(head))
}

// retirement is when a URL's file was last retired, and when before that.
type retirement struct {
	body       entry.BodyID
	at, before time.Time
}

// changesOften reports whether a URL's responses cannot be joined. Some CDNs give each server its own ETag.
func (c *Cache) changesOften(req *request) bool {
	last, _ := c.retired.Peek(req.key)
	return time.Since(last.before) < passTerm
}
