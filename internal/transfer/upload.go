package transfer

import (
	"context"
	"io"

	"github.com/pcache/pcache/internal/blob"
	"github.com/pcache/pcache/internal/entry"
	"github.com/pcache/pcache/internal/peer"
)

// assembled reports whether an entry's pieces must be sent as one body, to a release that knows no pieces.
func assembled(e *entry.Entry, r *peer.Responder) bool { return e.InPieces && r.Asker.Older }

// Describe returns what a reply says of this node's copy.
func Describe(e *entry.Entry, r *peer.Responder) peer.ReadReply {
	if assembled(e, r) {
		return peer.ReadReply{Head: e.AsWhole().Record(e.Size, r.Received), Arrived: e.Size}
	}
	arrived, _ := e.Blob.Progress()
	return peer.ReadReply{Head: e.Record(r.Received), Arrived: arrived}
}

func (t *Transfers) answerRead(ctx context.Context, read *peer.Read, r *peer.Responder) {
	e := t.entries.Get(read.ID)
	// A replica of an entry in pieces is planned at the cost of its head alone.
	if e == nil || !t.holdings.Shareable(e.Head) || read.Offset < 0 || read.Length < 0 || assembled(e, r) && read.Purpose == peer.ForReplica {
		r.Send(&peer.Header{})
		return
	}
	switch reply := Describe(e, r); {
	case read.Body != (entry.BodyID{}) && read.Body != reply.Head.Body:
		r.Send(&peer.Header{})
		return
	case read.Have == reply.Head.Body:
		r.Send(&reply)
	default:
		if read.Purpose != peer.ForClient {
			t.crowds.join(e, t.router.Contact(r.Asker.ID), true)
		}
		t.Upload(ctx, e, read, &reply, r)
	}
	switch {
	case read.Purpose != peer.ForHome:
	case r.Answered():
		t.holdings.Demote(e.ID)
	default:
		t.holdings.Keep(e.ID, blob.Primary)
	}
}

// Upload sends a reply with the part of the entry's body that read selects, or an empty reply if that cannot be read.
func (t *Transfers) Upload(ctx context.Context, e *entry.Entry, read *peer.Read, reply peer.Reply, r *peer.Responder) {
	upload := peer.Upload{Length: read.Length, Arriving: !e.Complete(), Replica: read.Purpose == peer.ForReplica}
	var body interface {
		peer.Body
		io.Closer
	}
	if assembled(e, r) {
		pieces := t.Pieces.Open(ctx, e.Head, nil)
		pieces.Select(read.Offset, read.Length)
		body, upload.Arriving = pieces, true
		defer func() {
			if pieces.Retired() {
				e.Blob.Drop() // so that the asker's next try goes to the origin
			}
		}()
	} else if whole, err := e.Blob.Open(ctx); err == nil {
		if whole.MoveTo(read.Offset); read.Purpose != peer.ForClient {
			whole.Background()
		}
		body = whole
	} else {
		r.Send(&peer.Header{})
		return
	}
	defer body.Close()
	r.SendBody(ctx, reply, body, upload)
}
