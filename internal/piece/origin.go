package piece

import (
	"bytes"
	"context"
	"crypto/sha256"
	"crypto/sha512"
	"errors"
	"fmt"
	"hash"
	"io"
	"slices"
	"sync/atomic"

	"golang.org/x/sync/errgroup"

	"github.com/pcache/pcache/internal/entry"
	"github.com/pcache/pcache/internal/httpcache"
	"github.com/pcache/pcache/internal/origin"
	"github.com/pcache/pcache/internal/peer"
)

// ErrRetired reports that the origin no longer has the file whose pieces were being read.
var ErrRetired = fmt.Errorf("%w: the file has changed, or does not have the digest in its URL", origin.ErrBroken)

// ErrRefused reports an answer to a range that is no part of a stored file. Asking again would not help.
var ErrRefused = errors.New("the origin did not answer a range with a part that may be stored")

// Origin is one client's way to fetch parts of a file.
type Origin struct {
	// Open asks for a range. It fails with ErrRetired if the answer is of another file.
	Open func(context.Context, httpcache.Range) (*Span, error)
	// Retire is called when a reader finds that the file has changed, or does not have its Digest.
	Retire func()
	Digest []byte

	asked atomic.Bool
}

// Span is a response's body, and the part of the file that it holds. An origin that ignores ranges sends all of it.
type Span struct {
	httpcache.Range
	Body io.ReadCloser
}

// Close lets go of the response.
func (s *Span) Close() { _ = s.Body.Close() }

func (s *Span) end() int64 { return s.Start + s.Length }

// Spans are responses that follow each other in a file.
type Spans []*Span

// Close lets go of them all.
func (spans Spans) Close() {
	for _, s := range spans {
		s.Close()
	}
}

// Widen asks the origin for what a response lacks of the pieces that it touches. If that fails, the response is untouched.
func Widen(ctx context.Context, origin *Origin, first *Span, size int64) (Spans, error) {
	file := entry.File{Length: size}
	start, end := file.Offset(pieceAt(first.Start)), file.Offset(pieceAt(first.end()-1)+1)
	spans := Spans{nil, first, nil}
	var opening errgroup.Group
	for at, gap := range map[int]httpcache.Range{0: {Start: start, Length: first.Start - start}, 2: {Start: first.end(), Length: end - first.end()}} {
		if gap.Length > 0 {
			opening.Go(func() (err error) {
				spans[at], err = origin.Open(ctx, gap)
				return err
			})
		}
	}
	err := opening.Wait()
	if spans = slices.DeleteFunc(spans, func(s *Span) bool { return s == nil }); err != nil {
		slices.DeleteFunc(spans, func(s *Span) bool { return s == first }).Close()
		return nil, err
	}
	return spans, nil
}

// Begin puts to use the responses that Widen returned for a range, unless other nodes have that part already.
func (s *Swarm) Begin(name entry.File, origin *Origin, asked httpcache.Range, spans Spans) {
	f := s.use(name)
	defer f.release()
	q := peer.FindPiece{Index: pieceAt(asked.Start), Until: pieceAt(asked.Start+asked.Length-1) + 1, Fetching: true}
	if s.Stored(name, q.Index) != nil {
		spans.Close()
	} else if _, claimed := f.findSource(q, origin, spans); !claimed {
		spans.Close()
	}
}

func pieceAt(offset int64) int { return int(offset / entry.PieceSize) }

// originStream reads a run's bytes from as few responses as it can. After a break it asks for the rest.
type originStream struct {
	ctx         context.Context
	file        *file
	origin      *Origin
	offset, end int64
	// waiting holds the responses that are open already, until their turn.
	waiting Spans
	current *Span
	unwatch func() bool
	// openedAt is the offset at which current was taken into use.
	openedAt int64
	digest   *digestCheck
}

func newOriginStream(ctx context.Context, f *file, origin *Origin, offset, end int64, waiting Spans) *originStream {
	return &originStream{ctx: ctx, file: f, origin: origin, offset: offset, end: end, waiting: waiting, digest: newDigestCheck(origin.Digest, f.Length)}
}

func (s *originStream) Read(p []byte) (int, error) {
	for {
		if s.current == nil {
			if err := s.open(); err != nil {
				return 0, err
			}
		}
		n, err := s.current.Body.Read(p[:min(int64(len(p)), s.current.end()-s.offset)])
		if !s.digest.passes(p[:n], s.offset) {
			s.origin.Retire()
			return 0, ErrRetired
		}
		s.offset += int64(n)
		if err != nil || s.offset == s.current.end() {
			s.closeCurrent()
		}
		switch {
		case n > 0:
			return n, nil
		case err != nil && (s.offset == s.openedAt || s.ctx.Err() != nil): // another try would bring no more
			return 0, fmt.Errorf("%w: %s", origin.ErrBroken, err.Error())
		}
	}
}

func (s *originStream) open() (err error) {
	for len(s.waiting) > 0 && s.waiting[0].end() <= s.offset {
		s.waiting[0].Close()
		s.waiting = s.waiting[1:]
	}
	end := s.end
	if len(s.waiting) > 0 {
		end = min(end, s.waiting[0].Start)
	}
	if s.openedAt = s.offset; end <= s.offset && len(s.waiting) > 0 {
		// One that has waited may have been closed by the origin, which is no reason to give up.
		s.current, s.waiting, s.openedAt = s.waiting[0], s.waiting[1:], -1
	} else if s.current, err = s.origin.Open(s.ctx, httpcache.Range{Start: s.offset, Length: end - s.offset}); err != nil {
		return err
	}
	s.unwatch = context.AfterFunc(s.ctx, s.current.Close)
	if s.current.Start > s.offset || s.current.end() <= s.offset {
		return ErrRefused
	}
	return copyPiece(s.current.Body, s.offset-s.current.Start, func(skipped []byte) error {
		s.file.received.Add(int64(len(skipped)))
		return nil
	})
}

func (s *originStream) closeCurrent() {
	if s.current != nil {
		s.unwatch()
		s.current.Close()
		s.current = nil
	}
}

func (s *originStream) close() {
	s.closeCurrent()
	s.waiting.Close()
}

// digestCheck checks a file that passes from its first byte to its last. A nil one passes everything.
type digestCheck struct {
	sum            hash.Hash
	want           []byte
	offset, length int64
}

func newDigestCheck(digest []byte, length int64) *digestCheck {
	switch len(digest) {
	case sha256.Size:
		return &digestCheck{sum: sha256.New(), want: digest, length: length}
	case sha512.Size:
		return &digestCheck{sum: sha512.New(), want: digest, length: length}
	}
	return nil
}

// passes takes the bytes at an offset. It reports false if they end a file that has another digest.
func (c *digestCheck) passes(p []byte, offset int64) bool {
	if c == nil || offset != c.offset {
		return true
	}
	_, _ = c.sum.Write(p) // never fails
	c.offset += int64(len(p))
	return c.offset < c.length || bytes.Equal(c.sum.Sum(nil), c.want)
}
