package transfer

import (
	"bytes"
	"context"
	"errors"
	"io"
	"slices"

	"github.com/pcache/pcache/internal/blob"
	"github.com/pcache/pcache/internal/entry"
	"github.com/pcache/pcache/internal/httpcache"
	"github.com/pcache/pcache/internal/origin"
	"github.com/pcache/pcache/internal/piece"
	"github.com/pcache/pcache/internal/timing"
)

// stream is the bytes of one copy. Close may be called during a Read.
type stream interface {
	io.ReadCloser
	// Select moves to an offset, from which length bytes will be read; zero means all.
	Select(offset, length int64)
}

// Source is an open body: a copy's, or that of an origin's response which is not stored.
type Source struct {
	// One of these two is set.
	Copy   *Copy
	Direct *origin.Response
	// Entry is the copy as this node stores it, if it does. It is nil if only the body is here, under an older head.
	Entry *entry.Entry
	// UntilClose says that this is its request's own fetch, and ends with the origin's connection.
	UntilClose bool

	// Pieces is set once the body of a copy in pieces has been opened.
	Pieces *piece.Reader

	stream stream
	// wholeAtPeer says that the body comes from a peer that has all of it.
	wholeAtPeer bool
}

// FromOrigin returns the source of a response that is passed on as it is.
func FromOrigin(resp *origin.Response) *Source {
	return &Source{Direct: resp, UntilClose: resp.UntilClose}
}

// Store makes a source read through this node's store, under head. After an error it reads as before.
func (t *Transfers) Store(ctx context.Context, s *Source, head *entry.Head) error {
	var body arriving
	if s.Direct != nil {
		body = s.Direct.Body
	} else if remote, ok := s.stream.(*remoteStream); ok {
		body = remote
		s.wholeAtPeer = remote.copy.arrived == remote.copy.Size
	} else {
		return entry.ErrSuperseded // it is in the store already
	}
	e, stored, err := t.download(ctx, head, body)
	if err == nil {
		s.Copy, s.Direct, s.Entry, s.stream = Local(e), nil, e, stored
	}
	return err
}

// StoreBytes stores an entry whose own blob is at hand.
func (t *Transfers) StoreBytes(head *entry.Head, body []byte) (*entry.Entry, error) {
	e, w, err := t.entries.Create(head, t.holdings.RetentionFor(head))
	if err != nil {
		return nil, err
	}
	if len(body) > 0 {
		if _, err := w.ReadFrom(bytes.NewReader(body)); err != nil {
			w.Abort(err)
			return nil, err
		}
	}
	return e, w.Commit()
}

// StoreInPieces stores a head whose body is in pieces, and fills them from the response that brought it, which holds span.
// After an error the response is untouched.
func (t *Transfers) StoreInPieces(ctx context.Context, head *entry.Head, resp *origin.Response, span httpcache.Range, rest *piece.Origin) (*Source, error) {
	first := &piece.Span{Range: span, Body: resp.Body}
	spans, err := piece.Widen(ctx, rest, first, head.Size)
	if err != nil {
		return nil, err
	}
	e, err := t.StoreBytes(head, nil)
	if err != nil {
		slices.DeleteFunc(spans, func(s *piece.Span) bool { return s == first }).Close()
		return nil, err
	}
	s := t.FromPieces(ctx, head, rest)
	s.Copy, s.Entry = Local(e), e
	resp.Body.MarkStored()
	t.Pieces.Begin(t.Pieces.FileOf(head), rest, span, spans)
	return s, nil
}

// FromPieces returns the source of a body in pieces.
func (t *Transfers) FromPieces(ctx context.Context, head *entry.Head, origin *piece.Origin) *Source {
	pieces := t.Pieces.Open(ctx, head, origin)
	return &Source{Copy: &Copy{Head: head}, Pieces: pieces, stream: pieces}
}

// OpenPieces makes the source of a copy in pieces read those, in place of the entry's own empty blob.
func (t *Transfers) OpenPieces(ctx context.Context, s *Source, origin *piece.Origin) {
	s.Close()
	s.Pieces = t.Pieces.Open(ctx, s.Copy.Head, origin)
	s.stream = s.Pieces
}

func (s *Source) reader() io.ReadCloser {
	if s.Direct != nil {
		return s.Direct.Body
	}
	return s.stream
}

// Close may be called during a read.
func (s *Source) Close() { _ = s.reader().Close() }

// head returns the source's head and its body's length.
func (s *Source) head() (*httpcache.Response, int64) {
	if s.Direct != nil {
		return &httpcache.Response{Status: s.Direct.Status, Header: s.Direct.Header}, s.Direct.Length
	}
	_, size := s.Copy.Progress()
	return &s.Copy.Response, size
}

// AwaitIfSmall lets a small body arrive before its head is sent on, so that a failure costs only another try.
func (s *Source) AwaitIfSmall(ctx context.Context) error {
	const smallBody = 256 << 10
	held := s.Copy.Entry
	if held == nil || held.Complete() || held.Size > smallBody {
		return nil
	}
	wait := timing.SmallBody
	if s.wholeAtPeer {
		wait = timing.Claim
	}
	ctx, cancel := context.WithTimeout(ctx, wait)
	defer cancel()
	if err := held.Blob.Wait(ctx); ctx.Err() == nil && !errors.Is(err, blob.ErrNoRoom) {
		return err
	}
	return nil
}

// CheckStart reads the start of a stored body ahead, and reports damage to it.
func (s *Source) CheckStart() error {
	if stored, ok := s.stream.(localStream); ok {
		if err := stored.Prepare(); errors.Is(err, blob.ErrDamaged) {
			return err
		}
	}
	return nil
}

// Reaches reports whether the byte at offset has arrived, or does so shortly.
func (s *Source) Reaches(ctx context.Context, offset int64) bool {
	const maxAhead = 4 << 20
	arrived, _ := s.Copy.Progress()
	if offset < arrived || offset == 0 {
		return true
	}
	if offset-arrived > maxAhead {
		return false
	}
	ctx, cancel := context.WithTimeout(ctx, timing.Range)
	defer cancel()
	return s.Copy.waitFor(ctx, offset) == nil
}
