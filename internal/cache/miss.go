package cache

import (
	"bytes"
	"errors"
	"net/http"
	"slices"
	"time"

	"github.com/pcache/pcache/internal/blob"
	"github.com/pcache/pcache/internal/claim"
	"github.com/pcache/pcache/internal/cluster"
	"github.com/pcache/pcache/internal/entry"
	"github.com/pcache/pcache/internal/httpcache"
	"github.com/pcache/pcache/internal/metrics"
	"github.com/pcache/pcache/internal/origin"
	"github.com/pcache/pcache/internal/transfer"
)

// fetch is one exchange with the origin.
type fetch struct {
	// version and epoch are taken before the request leaves, so that nothing can make an old answer look new.
	version, epoch uint64
	// validating says that the request carried the validators of a stale copy.
	validating bool
	resp       *origin.Response
	outcome    Outcome
}

// miss asks the origin, stores what may be shared, and tells the home. stale is the best copy known, if any.
func (c *Cache) miss(req *request, homeClaim *cluster.Claim, stale *transfer.Copy) (*answer, error) {
	defer c.Cluster.Release(homeClaim)
	if req.OnlyIfCached() {
		return nil, ErrNotCached
	}
	var a *answer
	if stale == nil {
		if a = c.joinByContent(req); a != nil {
			c.publish(req, a, homeClaim)
			return a, nil
		}
	}
	f, err := c.askOrigin(req, stale)
	switch {
	case mayServeStale(req, stale, f.resp, err):
		return serveStale(req, stale, f)
	case err != nil:
		return nil, err
	case f.validating && f.resp.Status == http.StatusNotModified:
		if a = c.freshen(req, stale, f); a == nil {
			return c.miss(req, homeClaim, nil)
		}
	default:
		if a = c.storeInPieces(req, f); a == nil {
			a = c.storeOrPassOn(req, f)
		}
		c.dropIfOutdated(req, stale, a)
		c.awaitName(req, a)
	}
	c.publish(req, a, homeClaim)
	return a, nil
}

// publish gives what has been stored to the requests that wait here, and to the home.
func (c *Cache) publish(req *request, a *answer, homeClaim *cluster.Claim) {
	if a.outcome.Stored {
		req.claim.Done(claim.Result{Entry: a.Entry})
		c.Cluster.Publish(a.Entry, homeClaim, &req.budget)
	}
}

// newFetch must be called before the request leaves.
func (c *Cache) newFetch(req *request) fetch {
	return fetch{epoch: c.Entries.Ledger.EpochOf(req.key, req.URL), version: c.Entries.NextVersion(req.key)}
}

// askOrigin sends the client's own request. If it can, it asks only whether stale still holds.
func (c *Cache) askOrigin(req *request, stale *transfer.Copy) (f fetch, err error) {
	outcome := Outcome{Result: metrics.Miss, Forward: forwardReason(req, stale)}
	if stale != nil && req.approval.confirms(stale) {
		return req.approval.asValidation(req, outcome), nil
	}
	f = c.newFetch(req)
	f.outcome = outcome
	// A validator may be the same for every user, so a known client validates only what could be its own answer.
	f.validating = stale != nil && stale.HasValidator() && req.Method == http.MethodGet && httpcache.Storable(&req.Request, &stale.Response, false) == ""
	out := *req.in
	if f.validating {
		out.Header = stale.Validation(req.Header)
	} else if c.needsFullAnswer(req) {
		out.Header = req.Header.Clone()
		out.Header.Del("If-None-Match")
		out.Header.Del("If-Modified-Since")
	}
	if f.resp, err = c.send(req, out); err != nil {
		if failed, ok := errors.AsType[*origin.Error](err); ok {
			failed.MustRevalidate = stale != nil && origin.Disconnected(err) && !stale.MayBeStale()
		}
		return f, err
	}
	f.outcome.Status = f.resp.Status
	empty := req.Method == http.MethodGet && f.resp.Status == http.StatusOK && f.resp.Length == 0
	if empty && req.rule.Digest != nil && !bytes.Equal(req.rule.Digest, req.rule.Hash.New().Sum(nil)) {
		return f, errors.Join(errors.New("its body is empty, which is not the digest in its URL"), f.resp.Body.Close())
	}
	return f, nil
}

func forwardReason(req *request, stale *transfer.Copy) string {
	switch {
	case req.passed != "":
		return "bypass"
	case stale == nil:
		return "uri-miss"
	case stale.TTL(time.Now()) > 0:
		return "request"
	}
	return "stale"
}

// storeOrPassOn stores a full response if it may.
func (c *Cache) storeOrPassOn(req *request, f fetch) *answer {
	resp := f.resp
	status, header := resp.Status, resp.Header
	if status == http.StatusPartialContent && httpcache.CoversAll(header, resp.Length) {
		status, header = http.StatusOK, header.Clone()
		delete(header, "Content-Range")
	}
	received := req.underRule(httpcache.Receive(status, header, resp.Sent, resp.Received))
	verified := received.Overrides.Verified && req.Method == http.MethodGet && !httpcache.IsEncoded(header)
	if verified {
		resp.Verify(req.rule.Hash, req.rule.Digest)
	}

	a := &answer{Source: transfer.FromOrigin(resp), outcome: f.outcome, fromOrigin: header, conditionsJudged: !f.validating}
	reason := c.whyNotStored(req, f, &received, verified)
	if reason == "" {
		reason = refusal(c.Transfers.Store(req.client, a.Source, f.head(req, received, resp.Length, entry.NewBodyID())))
	}
	c.notePass(req, status, reason)
	if a.outcome.Stored, a.outcome.Reason = reason == "", reason; reason != "" && req.passed != "" {
		a.outcome.Result = metrics.Bypass
	}
	return a
}

// whyNotStored is empty if a response may be stored.
func (c *Cache) whyNotStored(req *request, f fetch, received *httpcache.Response, verified bool) httpcache.Reason {
	resp := f.resp
	reason := c.asLastCopy(req, resp, httpcache.Storable(&req.Request, received, len(resp.Header["Set-Cookie"]) > 0))
	switch {
	// A link may die long before the lifetime that it came with.
	case (req.rule.Follow || req.rule.Approve || req.rule.IgnoreQuery) && isRedirect(resp), req.via.followed && resp.Status != http.StatusOK && resp.Status != http.StatusPartialContent:
		return reasonRedirect
	case reason != "":
		return reason
	case req.via.followed && req.unapproved():
		return httpcache.ReasonCredentials // it was not the storage that checked them
	case req.rule.IgnoreQuery && !req.approval.describes(resp):
		return reasonSuperseded
	case req.rule.Digest != nil && httpcache.IsEncoded(resp.Header):
		return reasonEncoded
	case req.Method == http.MethodHead:
		return reasonHead
	case slices.ContainsFunc(resp.Dropped, httpcache.BearsOnSharing):
		return reasonMalformed
	case resp.UntilClose && !resp.Secure && !verified:
		return reasonUnframed // a crash closes a connection just as the end of a body does
	case len(resp.Trailer()) > 0:
		return reasonTrailers
	case req.passed == reasonTooLarge && resp.Length == blob.UnknownSize:
		return reasonTooLarge
	case c.Entries.Ledger.ChangedSince(req.key, f.version):
		return reasonSuperseded
	}
	return ""
}

func refusal(err error) httpcache.Reason {
	switch {
	case err == nil:
		return ""
	case errors.Is(err, entry.ErrSuperseded), errors.Is(err, entry.ErrPurged):
		return reasonSuperseded
	}
	return reasonNoRoom
}

// head returns the head under which to store what the fetch brought.
func (f fetch) head(req *request, received httpcache.Response, size int64, body entry.BodyID) *entry.Head {
	head := &entry.Head{
		Response: received,
		ID:       entry.ID{Key: req.key, Variant: req.VariantFor(received.Vary)},
		URL:      req.URL, Size: size, BodyID: body, Version: f.version, Epoch: f.epoch, Source: f.resp.Source,
	}
	head.Refetch, head.Refetchable = req.Refetch(&received)
	return head
}
