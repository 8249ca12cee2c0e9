package cache

import (
	"bytes"
	"errors"
	"net/http"
	"slices"
	"time"

	"github.com/pcache/pcache/internal/cluster"
	"github.com/pcache/pcache/internal/httpcache"
	"github.com/pcache/pcache/internal/metrics"
	"github.com/pcache/pcache/internal/origin"
	"github.com/pcache/pcache/internal/store"
)

// stamp places a fetch among versions and purges. It is taken before the
// request leaves, so that nothing can make an old answer look new.
type stamp struct{ version, epoch uint64 }

// fetch sends the client's own request to the origin, asking only whether
// stale still holds if it can. What may be shared goes to the store and the home.
func (c *Cache) fetch(req *request, claim *cluster.Claim, stale *cluster.Copy) (*source, error) {
	defer claim.Release()
	if req.OnlyIfCached() {
		return nil, ErrNotCached
	}
	out := *req.in
	// A validator may be the same for every user, so a known client validates only what could be its own answer.
	validating := stale != nil && stale.HasValidator() && req.Method == http.MethodGet &&
		httpcache.Storable(&req.Request, &stale.Response, false) == ""
	if validating {
		out.Header = stale.Validation(req.Header)
	}
	at := stamp{epoch: c.Store.Epoch(req.key), version: c.Cluster.NextVersion(req.key)}
	resp, err := c.send(req, out)
	outcome := Outcome{Result: metrics.Miss, Forward: forwardReason(req, stale)}
	if resp != nil {
		outcome.Status = resp.Status
	}

	switch {
	case stale != nil && (origin.Disconnected(err) && stale.WhileDisconnected(&req.Request, time.Now()) ||
		err == nil && stale.DespiteError(&req.Request, resp.Status, time.Now())):
		return c.standIn(req, stale, resp, outcome)
	case err == nil && req.Method == http.MethodGet && resp.Status == http.StatusOK && resp.Length == 0 && req.rule.Digest != nil &&
		!bytes.Equal(req.rule.Digest, req.rule.Hash.New().Sum(nil)):
		return nil, errors.Join(errors.New("its body is empty, which is not the digest in its URL"), resp.Body.Close())
	case err != nil:
		if failed, ok := errors.AsType[*origin.Error](err); ok {
			failed.MustRevalidate = stale != nil && origin.Disconnected(err) && !stale.MayBeStale()
		}
		return nil, err
	case validating && resp.Status == http.StatusNotModified:
		_ = resp.Body.Close()
		if src := c.freshen(req, claim, stale, resp, at, outcome); src != nil {
			return src, nil
		}
		return c.fetch(req, claim, nil)
	}
	src := c.receive(req, claim, resp, at, outcome)
	src.conditionsJudged = !validating
	if stale != nil && src.object == nil && src.outcome.Reason != reasonSuperseded && outdates(req, resp, stale) {
		c.drop(stale)
	}
	return src, nil
}

func forwardReason(req *request, stale *cluster.Copy) string {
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

// standIn answers with a stale copy in place of the origin's failure.
func (c *Cache) standIn(req *request, stale *cluster.Copy, failure *origin.Response, outcome Outcome) (*source, error) {
	outcome.Result, outcome.Reason = metrics.Revalidated, "disconnected"
	if failure != nil {
		_ = failure.Body.Close()
		outcome.Reason = "stale-if-error"
	}
	return c.open(req, stale, outcome)
}

// receive stores a full response if it may, and otherwise passes it on.
func (c *Cache) receive(req *request, claim *cluster.Claim, resp *origin.Response, at stamp, outcome Outcome) *source {
	status, header := resp.Status, resp.Header
	if status == http.StatusPartialContent && httpcache.CoversAll(header, resp.Length) {
		status, header = http.StatusOK, header.Clone()
		delete(header, "Content-Range")
	}
	head := httpcache.Receive(status, header, resp.Sent, resp.Received).Under(req.terms(status, header))
	encoded := httpcache.IsEncoded(header)
	verified := head.Terms.Verified && req.Method == http.MethodGet && !encoded
	if verified {
		resp.Verify(req.rule.Hash, req.rule.Digest)
	}
	reason := httpcache.Storable(&req.Request, &head, len(header["Set-Cookie"]) > 0)
	switch {
	// A link may die long before the lifetime that it came with.
	case req.rule.Follow && isRedirect(resp), req.followed && status != http.StatusOK && status != http.StatusPartialContent:
		reason = reasonRedirect
	case reason != "":
	case req.followed && req.unapproved():
		reason = httpcache.ReasonCredentials // it was not the storage that checked them
	case req.rule.Digest != nil && encoded:
		reason = reasonEncoded
	case req.Method == http.MethodHead:
		reason = reasonHead
	case slices.ContainsFunc(resp.Dropped, httpcache.BearsOnSharing):
		reason = reasonMalformed
	case resp.UntilClose && !resp.Secure && !verified:
		reason = reasonUnframed // a crash closes a connection just as the end of a body does
	case len(resp.Trailer()) > 0:
		reason = reasonTrailers
	case req.passed == reasonTooLarge && resp.Length == store.UnknownSize:
		reason = reasonTooLarge
	case c.Cluster.Outdated(req.key, at.version):
		reason = reasonSuperseded
	}

	src := &source{outcome: outcome, fromOrigin: header, untilClose: resp.UntilClose}
	if reason == "" {
		meta := newMeta(req, head, resp, at)
		meta.Size, meta.Body = resp.Length, store.NewBodyID()
		resp.Body.LimitStalls()
		object, reader, err := c.Store.Fill(req.client, meta, c.Cluster.RoleFor(meta), resp.Body, c.Cluster.Wanted)
		if reason = refusal(err); err == nil {
			src.copy, src.object, src.body, src.outcome.Stored = cluster.CopyOf(object), object, reader, true
			c.Cluster.Publish(object, claim, &req.patience)
		}
	}
	c.notePass(req, status, reason)
	if reason != "" {
		src.direct, src.outcome.Reason = resp, reason
		if req.passed != "" {
			src.outcome.Result = metrics.Bypass
		}
	}
	return src
}

func refusal(err error) httpcache.Reason {
	switch {
	case err == nil:
		return ""
	case errors.Is(err, store.ErrSuperseded), errors.Is(err, store.ErrPurged):
		return reasonSuperseded
	}
	return reasonNoRoom
}

func newMeta(req *request, head httpcache.Response, resp *origin.Response, at stamp) *store.Meta {
	meta := &store.Meta{
		Response: head,
		ID:       store.ID{Key: req.key, Variant: httpcache.VariantOf(req.URL, head.Vary, req.Header)},
		URL:      req.URL, Version: at.version, Epoch: at.epoch, Source: resp.Source,
	}
	meta.Refetch, meta.Refetchable = req.Refetch(&head)
	return meta
}

// freshen applies a 304 to the copy that it confirms. It returns nil if the
// 304 is about something else, or the copy's body is gone.
func (c *Cache) freshen(req *request, claim *cluster.Claim, stale *cluster.Copy, resp *origin.Response, at stamp, outcome Outcome) *source {
	guard := &c.Origins.Guard
	if !stale.ConfirmedBy(resp.Header) || slices.ContainsFunc(resp.Dropped, httpcache.BearsOnSharing) || guard.Class(resp.Source) != guard.Class(stale.Source) {
		return nil
	}
	// A peer's body need not come again if an older version here has the same.
	if _, held := c.stored(req); held != nil && held.Body == stale.Body {
		stale = &cluster.Copy{Meta: stale.Meta, Object: held}
	}
	if !req.Partial() && stale.Start(req.waiting) != nil {
		return nil
	}
	outcome.Result = metrics.Revalidated
	src, err := c.open(req, stale, outcome)
	if err != nil {
		return nil
	}
	meta := newMeta(req, stale.Freshen(resp.Header, resp.Sent, resp.Received).Under(req.terms(stale.Status, stale.Header)), resp, at)
	_, meta.Size = stale.Progress()
	meta.Body = stale.Body
	src.copy, src.object, src.fromOrigin = stale.With(meta), nil, resp.Header

	src.outcome.Reason = httpcache.Storable(&req.Request, &meta.Response, len(resp.Header["Set-Cookie"]) > 0)
	switch {
	case src.outcome.Reason != "" && (req.Cookie || req.Credentials):
		src.close()
		return nil
	case src.outcome.Reason != "":
		c.drop(stale)
	case c.Cluster.Outdated(req.key, at.version):
	case stale.Object != nil:
		src.object, _ = c.Store.Freshen(stale.Object, meta, c.Cluster.RoleFor(meta)) // a refusal costs only the next hit
	case !req.Partial():
		_ = c.keep(req, src, meta)
	}
	if src.object != nil {
		src.outcome.Stored = true
		c.Cluster.Publish(src.object, claim, &req.patience)
	}
	return src
}

// outdates reports whether a response that was not stored shows that the stale
// copy is no longer the origin's answer to strangers (RFC 9111 §4.3.3, §4.3.5).
func outdates(req *request, resp *origin.Response, stale *cluster.Copy) bool {
	if req.Cookie || req.Credentials || stale.Terms.Guarded {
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
func (c *Cache) drop(stale *cluster.Copy) {
	if stale.TTL(time.Now()) > 0 {
		c.Cluster.Invalidate(stale.ID.Key, c.Cluster.Shareable(stale.Meta))
	} else if held := c.Store.Get(stale.ID); held != nil && held.Version <= stale.Version {
		c.Store.Drop(held)
	}
}
