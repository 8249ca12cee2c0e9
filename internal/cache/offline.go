package cache

import (
	"context"
	"errors"
	"net/http"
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

func isDown(status int) bool {
	return status == http.StatusInternalServerError || status >= http.StatusBadGateway && status <= http.StatusGatewayTimeout
}

// attempt is what came of asking in the usual way.
type attempt struct {
	resp *Response
	err  error
}

func (a attempt) originDown() bool {
	return origin.Disconnected(a.err) || errors.Is(a.err, ErrOriginDown) || a.err == nil && isDown(a.resp.Status)
}

func (a attempt) discard() {
	if a.err == nil && a.resp.Body != nil {
		_ = a.resp.Body.Close()
	}
}

// OrLastCopy returns what online does, unless that finds the origin down or hanging. Then
// it answers with the last copy for the first of the requests that has one. They are all for one URL.
func (c *Cache) OrLastCopy(ctx context.Context, requests []*origin.Request, online func(context.Context) (*Response, error)) (*Response, error) {
	first, err := c.newRequest(ctx, requests[0])
	if err != nil || !c.keepsLastCopy(first) {
		return online(ctx)
	}
	if c.hanging.has(first) {
		if resp := c.lastCopy(ctx, requests); resp != nil {
			return resp, nil
		}
	}

	waiting, giveUp := context.WithCancel(ctx)
	done := make(chan attempt, 1)
	go func() {
		resp, err := online(waiting)
		done <- attempt{resp, err}
	}()
	var result attempt
	select {
	case result = <-done:
	case <-time.After(timing.Offline):
		if resp := c.lastCopy(ctx, requests); resp != nil {
			giveUp()
			go func() { (<-done).discard() }()
			c.noteHanging(first)
			return resp, nil
		}
		result = <-done
	}
	context.AfterFunc(ctx, giveUp) // the body is read under it
	if result.originDown() {
		if resp := c.lastCopy(ctx, requests); resp != nil {
			result.discard()
			return resp, nil
		}
	}
	return result.resp, result.err
}

// lastCopy returns nil if no node has one that may answer.
func (c *Cache) lastCopy(ctx context.Context, requests []*origin.Request) *Response {
	for _, in := range requests {
		req, err := c.newRequest(ctx, in)
		if err != nil {
			continue
		}
		if a := c.openLastCopy(req); a != nil {
			if resp, err := c.respond(req, a); err == nil {
				return resp
			}
		}
	}
	return nil
}

func (c *Cache) openLastCopy(req *request) *answer {
	_, held := c.stored(req)
	last, result := transfer.Local(held), metrics.LocalHit
	if held == nil || held.TTL(time.Now()) <= 0 {
		found := c.lookup(req).Copy
		if last = newer(last, found); found != nil && last != found {
			found.Discard()
		} else if found != nil && found.Entry == nil {
			result = metrics.PeerHit
		}
	}
	if last == nil {
		return nil
	}
	defer last.Discard()
	now, outcome := time.Now(), Outcome{Result: metrics.Revalidated, Forward: "stale", Reason: reasonOffline}
	if !last.Offline(req.Constraints, req.rule.Approve, c.settings.Load().Offline, now) || !req.Partial() && last.Start(req.client) != nil {
		return nil
	}
	if last.Satisfies(req.Constraints, now) {
		outcome = Outcome{Result: result}
	}
	a, err := open(req, last, outcome)
	if err != nil {
		return nil
	}
	a.originFailed = true
	return a
}
