package cache

import (
	"errors"
	"io"
	"maps"
	"net/http"
	"strconv"
	"time"

	"github.com/pcache/pcache/internal/blob"
	"github.com/pcache/pcache/internal/httpcache"
	"github.com/pcache/pcache/internal/metrics"
	"github.com/pcache/pcache/internal/origin"
	"github.com/pcache/pcache/internal/piece"
	"github.com/pcache/pcache/internal/transfer"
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

// respond makes of an answer what the request asked for: all of it, its head, a 304 or ranges.
func (c *Cache) respond(req *request, a *answer) (resp *Response, err error) {
	a.outcome.Hops = req.hops
	if a.Direct != nil {
		return passOn(a.Direct, a.outcome), nil
	}
	defer func() {
		if err != nil || resp.Body == nil {
			a.Close()
		}
	}()
	if !req.Partial() && a.outcome.Result != metrics.Miss {
		if err := a.AwaitIfSmall(req.client); err != nil {
			req.budget.Charge(err)
			return nil, lost(err)
		}
	}
	arrived, size := a.Copy.Progress()
	if a.fromOrigin == nil && req.approval.contradicts(a.Copy.Head, size) {
		return nil, lost(errOriginOnly)
	}
	now := time.Now()
	if req.Approved && a.outcome.Result < metrics.Revalidated {
		a.outcome.Result, a.outcome.Forward, a.outcome.Reason = metrics.Revalidated, "request", "approved"
	}
	c.describe(&a.outcome, a.Copy.Head, now)
	resp = &Response{Status: a.Copy.Status, Header: a.header(req, now), Outcome: a.outcome}
	if !a.conditionsJudged && a.Copy.NotModified(req.Header) {
		resp.Status = http.StatusNotModified
		for _, name := range [...]string{"Content-Length", "Content-Type", "Content-Encoding", "Content-Language"} {
			delete(resp.Header, name)
		}
		return resp, nil
	}
	if size != blob.UnknownSize && resp.Status != http.StatusNoContent {
		resp.Header["Content-Length"] = []string{strconv.FormatInt(size, 10)}
	}
	if req.Method == http.MethodHead {
		return resp, nil
	}
	resp.Ready = arrived == size && a.Entry != nil && !a.Copy.InPieces
	return resp, c.addBody(req, a, resp, size)
}

// addBody gives a response the whole body, or the ranges that were asked for.
func (c *Cache) addBody(req *request, a *answer, resp *Response, size int64) error {
	c.openPieces(req, a)
	whole := &body{Body: transfer.NewBody(a.Source, size), cache: c, req: req, head: a.Copy.Head, namer: c.namerFor(req, a.Copy.Head, size)}
	spans, ranged := a.Copy.Ranges(req.Header, size)
	var farthest int64
	for _, span := range spans {
		farthest = max(farthest, span.Start)
	}
	// If this request began the download with a 200, the origin has just ignored its range.
	ignored := a.outcome.Result == metrics.Miss && a.outcome.Status == http.StatusOK
	if req.Partial() && (size == blob.UnknownSize || !a.Reaches(req.client, farthest) || ignored && farthest > piece.MinFileSize) {
		if a.outcome.Result != metrics.Miss {
			return lost(errOriginOnly)
		}
		ranged = false
	}
	if !ranged {
		spans = []httpcache.Range{{Length: size}}
	}
	if a.Pieces != nil && len(spans) > 0 {
		if err := c.awaitFirstPiece(req, a, spans, &resp.Outcome); err != nil {
			return err
		}
	}
	if ranged {
		servePartial(resp, whole, spans, size)
		return nil
	}
	// Damage that shows before the head has left costs only another try.
	if resp.Ready && size > 0 {
		if err := a.CheckStart(); err != nil {
			return lost(err)
		}
	}
	resp.Body, resp.UntilClose = whole, a.UntilClose && size == blob.UnknownSize
	return nil
}

// header returns the fields of the whole response.
func (a *answer) header(req *request, now time.Time) http.Header {
	if a.outcome.Result == metrics.Miss {
		return a.fromOrigin
	} else if req.rule.IgnoreQuery && req.approval != nil { // a link can choose fields, such as the file's name
		header, _ := asWhole(req, req.approval.resp)
		return header.Clone()
	}
	header := make(http.Header, len(a.Copy.Header)+4)
	maps.Copy(header, a.Copy.Header)
	header["Age"] = []string{string(a.Copy.AppendAge(nil, now))}
	for name, values := range a.fromOrigin {
		if httpcache.IsPersonal(name) {
			header[name] = values
		}
	}
	return header
}
