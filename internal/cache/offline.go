package cache

import (
	"cmp"
	"context"
	"errors"
	"io"
	"net"
	"net/http"
	"slices"
	"time"

	"github.com/pcache/pcache/internal/httpcache"
	"github.com/pcache/pcache/internal/metrics"
	"github.com/pcache/pcache/internal/origin"
	"github.com/pcache/pcache/internal/timing"
	"github.com/pcache/pcache/internal/transfer"
)

// This file is --offline: a URL's last copy answers while its origin is down.

const reasonOffline httpcache.Reason = "offline"

// ErrOriginDown marks an error that says as much as an origin's 5xx does.
var ErrOriginDown = errors.New("the origin is down")

// WorksOffline reports whether --offline is set.
func (c *Cache) WorksOffline() bool { return c.settings.Load().Offline > 0 }

// keepsLastCopy reports whether a request's response is worth storing even if it can never be a hit.
func (c *Cache) keepsLastCopy(req *request) bool {
	return c.WorksOffline() && req.rule.Overrides.FromRule() && !req.rule.IgnoreQuery && req.bypass() == "" && !req.OnlyIfCached()
}

// asLastCopy amends HTTP's reason not to store a response. What an install depends on
// is stored though it is never fresh, and no failure takes its place.
func (c *Cache) asLastCopy(req *request, resp *origin.Response, reason httpcache.Reason) httpcache.Reason {
	switch status := resp.Status; {
	case !c.keepsLastCopy(req):
	case status >= http.StatusInternalServerError:
		return cmp.Or(reason, httpcache.ReasonStatus)
	case isRedirect(resp) && resp.Secure && reason == httpcache.ReasonStatus:
		return ""
	case reason != httpcache.ReasonNoFreshness:
	case status < http.StatusMultipleChoices, status == http.StatusNotFound, status == http.StatusGone,
		status == http.StatusMovedPermanently, status == http.StatusPermanentRedirect,
		isRedirect(resp) && resp.Secure: // without TLS it may be a captive portal's
		return ""
	}
	return reason
}

// needsFullAnswer reports whether to leave out a client's validators, since a 304 to those would leave no last copy.
func (c *Cache) needsFullAnswer(req *request) bool {
	return req.Conditional() && c.keepsLastCopy(req) && !req.Partial() && !req.unapproved() && req.passed == ""
}

func isDown(status int) bool {
	switch status {
	case http.StatusInternalServerError, http.StatusBadGateway, http.StatusServiceUnavailable, http.StatusGatewayTimeout:
		return true
	case 520, 521, 522, 523, 524, 530: // Cloudflare's, for a server behind it that it cannot reach
		return true
	}
	return false
}

// hungUp reports whether a connection ended during its handshake, as a load balancer's does when no server is behind it.
func hungUp(err error) bool {
	failed, ok := errors.AsType[*origin.Error](err)
	if !ok || failed.Failure != origin.FailureTLS {
		return false
	}
	socket, ok := errors.AsType[*net.OpError](err) // a TLS alert is one too
	return ok && (socket.Op == "read" || socket.Op == "write") || errors.Is(err, io.EOF) || errors.Is(err, io.ErrUnexpectedEOF)
}

func (a *attempt) originDown() bool {
	if a.err == nil {
		return isDown(a.resp.Status)
	}
	return origin.Disconnected(a.err) && !errors.Is(a.err, origin.ErrParentRefused) || hungUp(a.err) || errors.Is(a.err, ErrOriginDown)
}

// OrLastCopy returns what online does, unless that finds the origin down or hanging. Then
// it answers with the newest copy that any of the requests selects. They are all for one URL.
func (c *Cache) OrLastCopy(ctx context.Context, requests []*origin.Request, online Online) (*Response, error) {
	first, err := c.newRequest(ctx, requests[0])
	if err != nil || !c.keepsLastCopy(first) {
		return online(ctx)
	}
	_, host, _ := httpcache.SplitURL(first.URL)
	if c.hanging.has(host) {
		if resp := c.lastCopy(ctx, requests); resp != nil {
			if resp.Outcome.Reason == reasonOffline {
				c.noteHanging(host, online)
			}
			return resp, nil
		}
	}

	a := c.attempt(online)
	detach := context.AfterFunc(ctx, a.giveUp)
	select {
	case <-a.done:
	case <-time.After(timing.Offline):
		if resp := c.lastCopy(ctx, requests); resp != nil {
			detach()
			c.noteHanging(host, online)
			go c.awaitLateAnswer(host, a)
			return resp, nil
		}
		<-a.done
	}
	if a.originDown() {
		if resp := c.lastCopy(ctx, requests); resp != nil {
			a.discard()
			return resp, nil
		}
	}
	return a.resp, a.err
}

// candidate is a copy that may answer a request offline.
type candidate struct {
	*transfer.Copy
	req      *request
	fromPeer bool
}

// lastCopy returns nil if no node has one that may answer.
func (c *Cache) lastCopy(ctx context.Context, requests []*origin.Request) *Response {
	var found []candidate
	for _, in := range requests {
		if req, err := c.newRequest(ctx, in); err == nil {
			found = append(found, c.candidates(req)...)
		}
	}
	for _, last := range found {
		defer last.Discard()
	}
	slices.SortStableFunc(found, func(a, b candidate) int { return cmp.Compare(b.Version, a.Version) })
	for _, last := range found {
		if resp := c.answerOffline(last); resp != nil {
			return resp
		}
	}
	return nil
}

// candidates returns this node's copy, and the cluster's if that could be newer.
func (c *Cache) candidates(req *request) (found []candidate) {
	if _, held := c.stored(req); held != nil {
		found = append(found, candidate{transfer.Local(held), req, false})
		now := time.Now()
		if immutable := held.Overrides.Lifetime > 0; held.Satisfies(req.Constraints, now) || immutable && c.mayAnswerOffline(found[0], now) {
			return found
		}
	}
	if other := c.lookup(req).Copy; other != nil {
		found = append(found, candidate{other, req, other.Entry == nil})
	}
	return found
}

func (c *Cache) mayAnswerOffline(last candidate, now time.Time) bool {
	return last.Offline(last.req.Constraints, last.req.rule.Approve, c.settings.Load().Offline, now)
}

// answerOffline returns nil if the copy may not answer, or is lost.
func (c *Cache) answerOffline(last candidate) *Response {
	req, now := last.req, time.Now()
	if !c.mayAnswerOffline(last, now) || !req.Partial() && last.Start(req.client) != nil {
		return nil
	}
	outcome := Outcome{Result: metrics.LocalHit}
	if !last.Satisfies(req.Constraints, now) {
		outcome = Outcome{Result: metrics.Revalidated, Forward: "stale", Reason: reasonOffline}
	} else if last.fromPeer {
		outcome.Result = metrics.PeerHit
	}
	a, err := open(req, last.Copy, outcome)
	if err != nil {
		return nil
	}
	a.originFailed = true
	resp, err := c.respond(req, a)
	if err != nil {
		return nil
	}
	return resp
}
