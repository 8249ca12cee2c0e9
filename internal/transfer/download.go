package transfer

import (
	"context"
	"errors"
	"io"
	"sync"
	"time"

	"github.com/pcache/pcache/internal/blob"
	"github.com/pcache/pcache/internal/entry"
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
func (t *Transfers) download(ctx context.Context, head *entry.Head, src arriving, fromOrigin bool) (*entry.Entry, stream, error) {
	e, w, err := t.entries.Create(head, t.holdings.RetentionFor(head))
	if err != nil {
		return nil, nil, err
	}
	reader, err := e.Blob.Open(ctx)
	if err != nil {
		w.Abort(err)
		return nil, nil, err
	}
	own := &localStream{Reader: reader, ctx: ctx, rest: &overflow{}}
	if src.Arrived() {
		fill(w, src, own.rest)
	} else {
		go fill(w, &watched{ReadCloser: src, transfers: t, entry: e, askHome: fromOrigin}, own.rest)
	}
	return e, own, nil
}

// fill copies src into a blob, and closes it. If the store runs out of room, src passes to rest, if there is one.
func fill(w *blob.Writer, src io.ReadCloser, rest *overflow) {
	stored, err := w.ReadFrom(src)
	if !errors.Is(err, blob.ErrNoRoom) || rest == nil || !rest.take(src, stored) {
		_ = src.Close()
	}
	if err != nil {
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
type localStream struct {
	*blob.Reader
	ctx    context.Context
	offset int64
	// rest is set for the request that began the download, which gets all of the body even if the store cannot.
	rest *overflow
}

func (s *localStream) Select(offset, _ int64) {
	s.offset = offset
	s.MoveTo(offset)
}

func (s *localStream) Read(p []byte) (int, error) {
	n, err := s.Reader.Read(p)
	if s.rest != nil && errors.Is(err, blob.ErrNoRoom) {
		n, err = s.rest.readAt(s.ctx, p, s.offset)
	}
	s.offset += int64(n)
	return n, err
}

func (s *localStream) Close() error {
	if s.rest != nil {
		s.rest.close()
	}
	return s.Reader.Close()
}

// overflow is the part of a download that did not fit in the store.
type overflow struct {
	mu     sync.Mutex
	src    io.ReadCloser
	closed bool

	offset int64 // of src's next byte
	end    error // which src need not say twice
}

// take accepts the rest of src, unless the reader has left.
func (o *overflow) take(src io.ReadCloser, offset int64) bool {
	o.mu.Lock()
	defer o.mu.Unlock()
	if !o.closed {
		o.src, o.offset = src, offset
	}
	return !o.closed
}

// readAt can only move forward.
func (o *overflow) readAt(ctx context.Context, p []byte, offset int64) (n int, _ error) {
	if o.src == nil || offset < o.offset {
		return 0, blob.ErrNoRoom
	}
	defer context.AfterFunc(ctx, o.close)()
	if o.end == nil && offset > o.offset {
		var skipped int64
		skipped, o.end = io.CopyN(io.Discard, o.src, offset-o.offset)
		o.offset += skipped
	}
	if o.end == nil {
		n, o.end = o.src.Read(p)
		o.offset += int64(n)
	}
	switch {
	case n > 0:
		return n, nil
	case o.end != nil && ctx.Err() != nil:
		return 0, context.Cause(ctx)
	}
	return 0, o.end
}

func (o *overflow) close() {
	o.mu.Lock()
	defer o.mu.Unlock()
	if o.src != nil && !o.closed {
		_ = o.src.Close()
	}
	o.closed = true
}
