package cache

import (
	"net/http"
	"slices"
	"time"

	"github.com/pcache/pcache/internal/httpcache"
	"github.com/pcache/pcache/internal/metrics"
	"github.com/pcache/pcache/internal/origin"
	"github.com/pcache/pcache/internal/transfer"
)

// This file is what becomes of a stale copy once the origin has been asked.

// mayServeStale reports whether a stale copy may answer in place of the origin's failure.
func mayServeStale(req *request, stale *transfer.Copy, resp *origin.Response, err error) bool {
	switch {
	case stale == nil:
		return false
	case err != nil:
		return origin.Disconnected(err) && stale.WhileDisconnected(&req.Request, time.Now())
	}
	return stale.DespiteError(&req.Request, resp.Status, time.Now())
}

func serveStale(req *request, stale *transfer.Copy, f fetch) (*answer, error) {
	f.outcome.Result, f.outcome.Reason = metrics.Revalidated, "disconnected"
	if f.resp != nil {
		_ = f.resp.Body.Close()
		f.outcome.Reason = "stale-if-error"
	}
	a, err := open(req, stale, f.outcome)
	if err == nil {
		a.originFailed = true
	}
	return a, err
}

// freshen applies a 304 to the copy that it confirms. It returns nil if the
// 304 is about something else, or the copy's body is gone.
func (c *Cache) freshen(req *request, stale *transfer.Copy, f fetch) *answer {
	resp, guard := f.resp, &c.Origins.Guard
	_ = resp.Body.Close()
	if !stale.ConfirmedBy(resp.Header) || slices.ContainsFunc(resp.Dropped, httpcache.BearsOnSharing) || guard.Class(resp.Source) != guard.Class(stale.Source) {
		return nil
	}
	// A peer's body need not come again if an older version here has the same.
	if _, held := c.stored(req); held != nil && held.BodyID == stale.BodyID {
		stale = transfer.Local(held).With(stale.Head)
	}
	if !req.Partial() && stale.Start(req.waiting) != nil {
		return nil
	}
	f.outcome.Result = metrics.Revalidated
	a, err := open(req, stale, f.outcome)
	if err != nil {
		return nil
	}
	_, size := stale.Progress()
	head := f.head(req, req.underRule(stale.Freshen(resp.Header, resp.Sent, resp.Received)), size, stale.BodyID)
	head.InPieces, head.Digest, head.Borrowed = stale.InPieces, stale.Digest, stale.Borrowed
	a.Copy, a.Entry, a.fromOrigin = stale.With(head), nil, resp.Header

	// If the store refuses the new head, that costs only the next hit.
	switch a.outcome.Reason = httpcache.Storable(&req.Request, &head.Response, len(resp.Header["Set-Cookie"]) > 0); {
	case a.outcome.Reason != "" && (req.Cookie || req.Credentials):
		a.Close()
		return nil
	case a.outcome.Reason != "":
		c.drop(stale)
	case c.Entries.Ledger.ChangedSince(req.key, f.version):
	case stale.Entry != nil:
		a.Entry, _ = c.Entries.Freshen(stale.Entry, head, c.Holdings.RetentionFor(head))
	case !req.Partial():
		_ = c.Transfers.Store(req.client, a.Source, head)
	}
	a.outcome.Stored = a.Entry != nil
	return a
}

// dropIfOutdated removes a stale copy that the origin's answer contradicts without replacing it.
func (c *Cache) dropIfOutdated(req *request, stale *transfer.Copy, a *answer) {
	if stale != nil && a.Direct != nil && a.outcome.Reason != reasonSuperseded && outdates(req, a.Direct, stale) {
		c.drop(stale)
	}
}

// outdates reports whether a response that was not stored shows that the stale
// copy is no longer the origin's answer to strangers (RFC 9111 §4.3.3, §4.3.5).
func outdates(req *request, resp *origin.Response, stale *transfer.Copy) bool {
	if req.Cookie || req.Credentials || stale.Overrides.NeedsApproval {
		return false
	}
	switch resp.Status {
	case http.StatusOK, http.StatusPartialContent:
		head := httpcache.Response{Status: http.StatusOK, Header: resp.Header}
		_, length := stale.Progress()
		whole := resp.Status == http.StatusOK
		return whole && req.Method == http.MethodGet || stale.Header.Get("Etag") != resp.Header.Get("Etag") ||
			whole && (!stale.Resembles(&head) || resp.Length >= 0 && resp.Length != length)
	case http.StatusNotFound, http.StatusGone, http.StatusMovedPermanently, http.StatusPermanentRedirect:
		return true
	}
	return false
}

// drop removes an outdated copy: from every node if it would still be served,
// and otherwise from this one.
func (c *Cache) drop(stale *transfer.Copy) {
	if stale.TTL(time.Now()) > 0 {
		c.Purger.Invalidate(stale.ID.Key, c.Holdings.Shareable(stale.Head))
	} else if held := c.Entries.Get(stale.ID); held != nil && held.Version <= stale.Version {
		held.Blob.Drop()
	}
}
