// Package transfer moves bodies. It reads a range of one from whichever source has
// it (this node's store, a peer or the origin), stores it on the way, and sends it to peers.
package transfer

import (
	"context"
	"errors"
	"log/slog"
	"time"

	lru "github.com/hashicorp/golang-lru/v2"

	"github.com/pcache/pcache/internal/blob"
	"github.com/pcache/pcache/internal/dht"
	"github.com/pcache/pcache/internal/entry"
	"github.com/pcache/pcache/internal/holding"
	"github.com/pcache/pcache/internal/keyspace"
	"github.com/pcache/pcache/internal/origin"
	"github.com/pcache/pcache/internal/peer"
	"github.com/pcache/pcache/internal/piece"
	"github.com/pcache/pcache/internal/purge/ledger"
	"github.com/pcache/pcache/internal/route"
)

// maxHints bounds each table of hints that a node keeps.
const maxHints = 4096

var errNotHeld = errors.New("the peer does not hold the object")

// Transfers is one node's transfers.
type Transfers struct {
	holdings *holding.Holdings
	entries  *entry.Store
	router   *route.Router
	origins  *origin.Client
	log      *slog.Logger
	// lifetime ends the work that outlives a request.
	lifetime context.Context

	// Pieces moves the bodies that are stored in pieces.
	Pieces *piece.Swarm
	crowds *crowds
	wanted *route.HomeService[*peer.Wanted, *peer.WantedReply]
	// Elsewhere remembers who holds the entries that did not fit at this home.
	Elsewhere *lru.Cache[keyspace.Key, dht.Contact]
}

// New returns Transfers that work until lifetime ends, and has them answer peers.
func New(lifetime context.Context, holdings *holding.Holdings, pieces *piece.Swarm, origins *origin.Client, log *slog.Logger) *Transfers {
	t := &Transfers{holdings: holdings, entries: holdings.Entries, router: holdings.Router, origins: origins, log: log, lifetime: lifetime, crowds: newCrowds(), Pieces: pieces}
	t.Elsewhere, _ = lru.New[keyspace.Key, dht.Contact](maxHints) // fails only on a size below one
	t.wanted = route.ServeAsHome(t.router, func(q *peer.Wanted) keyspace.Key { return q.ID.Key }, t.answerWanted)
	peer.Handle(t.router.Server, t.answerRead)
	return t
}

// Pull stores a peer's copy, for this node as home or as acceleration node. It returns as soon
// as the body has begun to arrive. A body that is already here is not sent again.
func (t *Transfers) Pull(ctx context.Context, from dht.Contact, id entry.ID, purpose peer.Purpose, timeout time.Duration) (*entry.Entry, error) {
	read, held, retention := &peer.Read{ID: id, Purpose: purpose}, t.entries.Get(id), blob.Spare
	if purpose == peer.ForHome {
		retention = blob.Primary
	}
	if held != nil && held.Complete() {
		read.Have = held.BodyID
	}
	reply, err := route.Ask(ctx, t.router, from, read, timeout)
	if err != nil {
		return nil, err
	}

	var e *entry.Entry
	var w *blob.Writer
	switch head := t.checkHead(reply, id.Key); {
	case head == nil || head.ID != id || reply.Call == nil && held == nil:
		err = errNotHeld
	case reply.Call == nil:
		e, err = t.entries.Freshen(held, head, retention)
	default:
		if e, w, err = t.entries.Create(head, retention); err == nil {
			go fill(w, head, reply.Call)
			return e, nil
		}
	}
	_ = reply.Call.Close()
	switch {
	case errors.Is(err, entry.ErrSuperseded):
		t.holdings.Keep(id, retention)
		if e = t.entries.Get(id); e != nil {
			return e, nil
		}
	case errors.Is(err, blob.ErrNoRoom) && purpose == peer.ForHome:
		t.Elsewhere.Add(id.Key, from)
	}
	return e, err
}

// checkHead returns the head in a reply, if it is sound, for key, and from an origin that this node too takes for public.
func (t *Transfers) checkHead(reply *peer.ReadReply, key keyspace.Key) *entry.Head {
	if reply.Head == nil {
		return nil
	}
	head, err := reply.Head.Head(reply.Sent)
	if err != nil {
		t.log.Warn("a peer sent an invalid object", "error", err)
		return nil
	}
	if head.ID.Key != key || head.BodyID == (entry.BodyID{}) || !ledger.Plausible(max(head.Version, head.Epoch)) ||
		!t.holdings.Shareable(head) || !t.origins.SeemsPublic(head.URL) {
		return nil
	}
	t.entries.Ledger.Observe(head.Version)
	return head
}
