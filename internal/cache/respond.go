package cache

import (
	"context"
	"errors"
	"io"
	"maps"
	"net/http"
	"strconv"
	"time"

	"github.com/pcache/pcache/internal/httpcache"
	"github.com/pcache/pcache/internal/metrics"
	"github.com/pcache/pcache/internal/origin"
	"github.com/pcache/pcache/internal/store"
)

const (
	// A range waits for a download that is under way if it starts at most
	// rangeReach ahead of it, and then for at most rangeWait.
	rangeReach = 4 << 20
	rangeWait  = 500 * time.Millisecond
)

// errOriginOnly sends a request past a copy: a range that would wait for all
// that comes before it, or a client that was approved for something else.
var errOriginOnly = errors.New("only the origin can answer")

// Response is what to send to the client.
type Response struct {
	Status int
	// Header is the caller's, but the slices in it are shared.
	Header http.Header
	// Body is nil if there is none. It fails unless it ends as it should.
	// Close may be called during a Read.
	Body io.ReadCloser
	// Ready says that reading Body will not have to wait for a download.
	Ready bool
	// UntilClose says that Body may end with origin.ErrNoClosureAlert.
	UntilClose bool
	Outcome    Outcome
	// Origin is set if this is the origin's response, passed on.
	Origin *origin.Response
}

func passOn(resp *origin.Response, outcome Outcome) *Response {
	return &Response{Status: resp.Status, Header: resp.Header, Body: resp.Body, UntilClose: resp.UntilClose, Outcome: outcome, Origin: resp}
}

// respond makes of a source what the request asked for: all of it, its head, a 304 or ranges.
func (c *Cache) respond(req *request, src *source) (*Response, error) {
	src.outcome.Hops = req.hops
	if src.direct != nil {
		return passOn(src.direct, src.outcome), nil
	}
	if err := c.settle(req, src); err != nil {
		src.close()
		return nil, err
	}
	now := time.Now()
	if req.Approved && src.outcome.Result < metrics.Revalidated {
		src.outcome.Result, src.outcome.Forward, src.outcome.Reason = metrics.Revalidated, "request", "approved"
	}
	src.outcome.describe(&src.copy.Response, now)
	resp := &Response{Status: src.copy.Status, Header: src.header(now), Outcome: src.outcome}
	if !src.conditionsJudged && src.copy.NotModified(req.Header) {
		src.close()
		resp.Status = http.StatusNotModified
		for _, name := range [...]string{"Content-Length", "Content-Type", "Content-Encoding", "Content-Language"} {
			delete(resp.Header, name)
		}
		return resp, nil
	}

	arrived, size := src.copy.Progress()
	if size != store.UnknownSize && resp.Status != http.StatusNoContent {
		resp.Header["Content-Length"] = []string{strconv.FormatInt(size, 10)}
	}
	if req.Method == http.MethodHead {
		src.close()
		return resp, nil
	}
	if req.approvedLength > 0 && size != store.UnknownSize && size != req.approvedLength && src.fromOrigin == nil {
		src.close()
		return nil, lost(errOriginOnly)
	}
	resp.Ready = arrived == size && src.object != nil
	body := newReader(c, req, src, size)
	spans, ranged := src.copy.Ranges(req.Header, size)
	switch {
	case req.Partial() && !reachable(req, src, spans, size):
		// If this request began the download, the origin has just ignored its range.
		if src.outcome.Result != metrics.Miss {
			src.close()
			return nil, lost(errOriginOnly)
		}
	case ranged:
		servePartial(resp, body, spans, size)
		return resp, nil
	}
	// Damage that shows before the head has left costs only another try.
	if stored, ok := src.body.(*store.Reader); ok && resp.Ready && size > 0 {
		if err := stored.Prepare(); errors.Is(err, store.ErrDamaged) {
			src.close()
			return nil, lost(err)
		}
	}
	resp.Body, resp.UntilClose = body, src.untilClose && size == store.UnknownSize
	return resp, nil
}

// header returns the fields of the whole response.
func (s *source) header(now time.Time) http.Header {
	if s.outcome.Result == metrics.Miss {
		return s.fromOrigin
	}
	header := make(http.Header, len(s.copy.Header)+4)
	maps.Copy(header, s.copy.Header)
	header["Age"] = []string{string(s.copy.AppendAge(nil, now))}
	for name, values := range s.fromOrigin {
		if httpcache.IsPersonal(name) {
			header[name] = values
		}
	}
	return header
}

// reachable reports whether the spans have begun to arrive, or do so shortly.
func reachable(req *request, src *source, spans []httpcache.Range, size int64) bool {
	if size == store.UnknownSize {
		return false
	}
	var farthest int64
	for _, span := range spans {
		farthest = max(farthest, span.Start)
	}
	arrived, _ := src.copy.Progress()
	if farthest < arrived || farthest == 0 {
		return true
	}
	if src.object == nil || farthest-arrived > rangeReach {
		return false
	}
	ctx, cancel := context.WithTimeout(req.client, rangeWait)
	defer cancel()
	return src.object.WaitFor(ctx, farthest) == nil
}
