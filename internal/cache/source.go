package cache

import (
	"context"
	"errors"
	"fmt"
	"net/http"
	"time"

	"github.com/pcache/pcache/internal/cluster"
	"github.com/pcache/pcache/internal/metrics"
	"github.com/pcache/pcache/internal/origin"
	"github.com/pcache/pcache/internal/store"
)

// errLost reports a copy that failed before any of it was sent, so that the request can start over.
var errLost = errors.New("the stored copy was lost")

func lost(err error) error { return fmt.Errorf("%w: %w", errLost, err) }

// source is where an answer comes from: a copy, or an origin's response that is not stored.
type source struct {
	outcome Outcome
	direct  *origin.Response

	copy *cluster.Copy
	body cluster.Body
	// object is the copy, if it is in this node's store.
	object *store.Object
	// fromOrigin is what the origin told this very client, if it was asked.
	fromOrigin http.Header
	// conditionsJudged says that the origin saw the client's own validators.
	conditionsJudged bool
	wholeAtPeer      bool
	// untilClose says that this client's own fetch ends with its connection.
	untilClose bool
}

func (s *source) close() {
	if s.direct != nil {
		_ = s.direct.Body.Close()
	} else {
		_ = s.body.Close()
	}
}

func (c *Cache) open(req *request, held *cluster.Copy, outcome Outcome) (*source, error) {
	body, err := held.Open(req.client)
	if err != nil {
		return nil, lost(err)
	}
	return &source{outcome: outcome, copy: held, body: body, object: held.Object}, nil
}

func (c *Cache) localHit(req *request, o *store.Object) (*source, error) {
	c.Cluster.Served(o)
	return c.open(req, cluster.CopyOf(o), Outcome{Result: metrics.LocalHit})
}

func (c *Cache) collapsedHit(req *request, o *store.Object) (*source, error) {
	c.Cluster.Served(o)
	return c.open(req, cluster.CopyOf(o), Outcome{Result: metrics.LocalHit, Collapsed: true})
}

// peerHit answers from a copy that a lookup found. A whole body passes through
// the store, so that the peer's pace and the client's do not hold each other up.
func (c *Cache) peerHit(req *request, found *cluster.Copy) (*source, error) {
	outcome := Outcome{Result: metrics.PeerHit}
	if found.Object != nil {
		if len(c.Cluster.View().Peers) == 0 {
			return c.collapsedHit(req, found.Object)
		}
		c.Cluster.Served(found.Object)
	}
	if found.Object != nil || req.Partial() {
		return c.open(req, found, outcome)
	}
	if err := found.Start(req.waiting); err != nil {
		return nil, lost(err)
	}
	src, err := c.open(req, found, outcome)
	if err != nil {
		return nil, err
	}
	switch err := c.keep(req, src, found.Meta); {
	case err == nil && src.object.Role() == store.Transient:
		go c.Cluster.Passed(src.object)
	case errors.Is(err, store.ErrSuperseded):
		// It came as a replica meanwhile.
		if _, held := c.stored(req); held != nil && held.Body == found.Body {
			src.close()
			return c.open(req, cluster.CopyOf(held), outcome)
		}
	}
	return src, nil
}

// keep stores a source's body under meta, and makes the source read from the store.
func (c *Cache) keep(req *request, src *source, meta *store.Meta) error {
	arrived, length := src.copy.Progress()
	src.wholeAtPeer = arrived == length
	object, reader, err := c.Store.Fill(req.client, meta, c.Cluster.RoleFor(meta), src.body, nil)
	if err == nil {
		src.copy, src.object, src.body = cluster.CopyOf(object), object, reader
	}
	return err
}

const (
	// A small body from a peer is complete before its head is sent, so that a
	// failure costs only another try. One that the peer is itself still
	// receiving gets settleWait.
	smallBody  = 256 << 10
	settleWait = 100 * time.Millisecond
)

func (c *Cache) settle(req *request, src *source) error {
	o := src.object
	if o == nil || req.Partial() || src.outcome.Result == metrics.Miss {
		return nil
	}
	if _, complete := o.Progress(); complete || o.Size > smallBody {
		return nil
	}
	wait := settleWait
	if src.wholeAtPeer {
		wait = cluster.MaxWait
	}
	ctx, cancel := context.WithTimeout(req.client, wait)
	defer cancel()
	err := o.Wait(ctx)
	if err == nil || ctx.Err() != nil || errors.Is(err, store.ErrNoRoom) {
		return nil
	}
	req.patience.Note(err)
	return lost(err)
}
