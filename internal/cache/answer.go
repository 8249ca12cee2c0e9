package cache

import (
	"errors"
	"fmt"
	"net/http"

	"github.com/pcache/pcache/internal/blob"
	"github.com/pcache/pcache/internal/entry"
	"github.com/pcache/pcache/internal/metrics"
	"github.com/pcache/pcache/internal/transfer"
)

// errLost reports a copy that failed before any of it was sent, so that the request can start over.
var errLost = errors.New("the stored copy was lost")

func lost(err error) error { return fmt.Errorf("%w: %w", errLost, err) }

// answer is the open source of a request's response, and how it was found.
type answer struct {
	*transfer.Source
	outcome Outcome
	// fromOrigin is what the origin told this very client, if it was asked.
	fromOrigin http.Header
	// conditionsJudged says that the origin saw the client's own validators.
	conditionsJudged bool
	// originFailed says that a stale copy answers in place of the origin's failure.
	originFailed bool
}

func open(req *request, held *transfer.Copy, outcome Outcome) (*answer, error) {
	src, err := held.Open(req.client)
	if err != nil {
		return nil, lost(err)
	}
	return &answer{Source: src, outcome: outcome}, nil
}

func (c *Cache) localHit(req *request, e *entry.Entry) (*answer, error) {
	return c.hit(req, e, Outcome{Result: metrics.LocalHit})
}

// hit answers from this node's store.
func (c *Cache) hit(req *request, e *entry.Entry, outcome Outcome) (*answer, error) {
	c.Holdings.Served(e)
	return open(req, transfer.Local(e), outcome)
}

// peerHit answers from a copy that a lookup found. A whole body passes through
// the store, so that the peer's pace and the client's do not hold each other up.
func (c *Cache) peerHit(req *request, found *transfer.Copy) (*answer, error) {
	outcome := Outcome{Result: metrics.PeerHit}
	switch {
	case found.Entry != nil && len(c.Holdings.Router.Peers()) == 0: // another request has just stored it
		return c.hit(req, found.Entry, Outcome{Result: metrics.LocalHit, Collapsed: true})
	case found.Entry != nil: // this node is the home, and has just had it from a peer
		return c.hit(req, found.Entry, outcome)
	case req.Partial():
		return open(req, found, outcome)
	}

	if err := found.Start(req.waiting); err != nil {
		return nil, lost(err)
	}
	a, err := open(req, found, outcome)
	if err != nil {
		return nil, err
	}
	switch err := c.Transfers.Store(req.client, a.Source, found.Head); {
	case err == nil && a.Entry.Transient():
		go c.Transfers.DropWhenDone(a.Entry)
	case err == nil && a.Entry.Blob.Retention() == blob.Primary: // it has replaced a copy from when this node was the home
		c.Holdings.Demote(found.ID)
	case errors.Is(err, entry.ErrSuperseded): // it may have come as a replica meanwhile
		if _, held := c.stored(req); held != nil && held.BodyID == found.BodyID {
			a.Close()
			return open(req, transfer.Local(held), outcome)
		}
	}
	return a, nil
}
