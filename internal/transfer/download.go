package transfer

import (
	"context"
	"errors"
	"io"
	"time"

	"github.com/pcache/pcache/internal/blob"
	"github.com/pcache/pcache/internal/entry"
	"github.com/pcache/pcache/internal/origin"
	"github.com/pcache/pcache/internal/peer"
	"github.com/pcache/pcache/internal/timing"
)

// errAbandoned ends a download that nobody reads any more.
var errAbandoned = errors.New("nobody is reading the download")

// arriving is a body on its way from an origin or a peer.
type arriving interface {
	io.ReadCloser
	// Arrived reports whether all the rest can be read without a wait.
	Arrived() bool
}

// download stores src under head, and returns the new entry with a stream of its body. Every reader
// then goes at its own pace, and one that is slow or leaves holds up nobody. On an error src is untouched.
func (t *Transfers) download(ctx context.Context, head *entry.Head, src arriving) (*entry.Entry, stream, error) {
	e, w, err := t.entries.Create(head, t.holdings.RetentionFor(head))
	if err != nil {
		return nil, nil, err
	}
	reader, err := e.Blob.Open(ctx)
	if err != nil {
		w.Abort(err)
		return nil, nil, err
	}
	originBody, fromOrigin := src.(*origin.Body)
	if fromOrigin {
		originBody.MarkStored()
	}
	if src.Arrived() {
		fill(w, head, src)
	} else {
		go fill(w, head, &watched{ReadCloser: src, transfers: t, entry: e, askHome: fromOrigin})
	}
	return e, localStream{reader}, nil
}

// fill copies src into a blob, and closes it. If the store runs out of room, the blob's readers still get the rest.
func fill(w *blob.Writer, head *entry.Head, src io.ReadCloser) {
	_, err := w.ReadFrom(src)
	if errors.Is(err, blob.ErrNoRoom) {
		// A reader that falls behind can fetch the body again if a strong tag vouches for it.
		_, repeatable := head.StrongTag()
		w.Relay(src, blob.Pace{MaxWait: timing.Abandon, Repeatable: repeatable})
		return
	}
	if _ = src.Close(); err != nil {
		w.Abort(err)
		return
	}
	_ = w.Commit() // its readers learn of a failure
}

// watched is a download that gives up once its body has long had no reader.
type watched struct {
	io.ReadCloser
	transfers *Transfers
	entry     *entry.Entry
	// askHome says that others may be reading it through its home, which last said so at wantedAt.
	askHome  bool
	wantedAt time.Time
}

func (w *watched) Read(p []byte) (int, error) {
	readers, since := w.entry.Blob.Readers()
	if readers == 0 && !since.IsZero() && time.Since(since) > timing.Abandon && time.Since(w.wantedAt) > timing.Abandon {
		if !w.askHome || !w.transfers.isWanted(w.entry) {
			return 0, errAbandoned
		}
		w.wantedAt = time.Now()
	}
	return w.ReadCloser.Read(p)
}

func (t *Transfers) isWanted(e *entry.Entry) bool {
	if !t.holdings.Shareable(e.Head) {
		return false
	}
	reply, _, err := t.wanted.Ask(t.lifetime, &peer.Wanted{ID: e.ID})
	return err == nil && reply.Wanted
}

func (t *Transfers) answerWanted(_ context.Context, _ peer.Asker, q *peer.Wanted) *peer.WantedReply {
	readers := 0
	if e := t.entries.Get(q.ID); e != nil {
		readers, _ = e.Blob.Readers()
	}
	return &peer.WantedReply{Wanted: readers > 0}
}

// DropWhenDone lets go of a transient entry once its download is over. A large one
// stays a while, since other nodes may have been referred to it.
func (t *Transfers) DropWhenDone(e *entry.Entry) {
	if !e.Transient() {
		return
	}
	drop := func() {
		switch {
		case !e.Transient():
		case t.router.IsHome(e.ID.Key): // the home has gone meanwhile
			e.Blob.SetRetention(blob.Primary)
		default:
			e.Blob.Drop()
		}
	}
	if e.Blob.Wait(t.lifetime) == nil && Large(e) {
		time.AfterFunc(timing.Crowd, drop)
	} else {
		drop()
	}
}

// localStream reads a body in this node's store.
type localStream struct{ *blob.Reader }

func (s localStream) Select(offset, _ int64) { s.MoveTo(offset) }
