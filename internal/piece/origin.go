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
	"sync/atomic"

	"github.com/pcache/pcache/internal/entry"
	"github.com/pcache/pcache/internal/httpcache"
	"github.com/pcache/pcache/internal/origin"
	"github.com/pcache/pcache/internal/peer"
)

// ErrRetired reports that the origin no longer has the file whose pieces were being read.
var ErrRetired = fmt.Errorf("%w: the file has changed, or does not have the digest in its URL", origin.ErrBroken)

// Origin is one client's way to fetch parts of a file.
type Origin struct {
	// Open asks for a range. It fails with ErrRetired unless the answer is of the same file.
	Open func(context.Context, httpcache.Range) (*Span, error)
	// Retire is called when the file turns out not to have its Digest.
	Retire func()
	Digest []byte

	asked atomic.Bool
}

// Span is a response's body, and the part of the file that it holds. An origin that ignores ranges sends all of it.
type Span struct {
	httpcache.Range
	Body io.ReadCloser
}

// Close may be called on a nil Span.
func (s *Span) Close() {
	if s != nil {
		_ = s.Body.Close()
	}
}

// Begin puts to use the response that showed a file to be large, unless other nodes have that part already.
func (s *Swarm) Begin(name entry.File, origin *Origin, first *Span) {
	f := s.use(name)
	defer f.release()
	q := peer.FindPiece{Index: pieceAt(first.Start), Until: pieceAt(first.Start+first.Length-1) + 1, Fetching: true}
	if s.Stored(name, q.Index) != nil {
		first.Close()
	} else if _, claimed := f.findSource(s.lifetime, q, origin, first); !claimed {
		first.Close()
	}
}

func pieceAt(offset int64) int { return int(offset / entry.PieceSize) }

// originStream reads a run's bytes from as few responses as it can. After a break it asks for the rest.
type originStream struct {
	ctx         context.Context
	file        *file
	origin      *Origin
	offset, end int64
	// spare is a response that waits until the bytes before it have come.
	spare, current *Span
	unwatch        func() bool
	// openedAt is the offset at which current was taken into use.
	openedAt int64
	digest   *digestCheck
}

func newOriginStream(ctx context.Context, f *file, origin *Origin, offset, end int64, first *Span) *originStream {
	return &originStream{ctx: ctx, file: f, origin: origin, offset: offset, end: end, spare: first, digest: newDigestCheck(origin.Digest, f.Length)}
}

func (s *originStream) Read(p []byte) (int, error) {
	for {
		if s.current == nil {
			if err := s.open(); err != nil {
				return 0, err
			}
		}
		n, err := s.current.Body.Read(p)
		if !s.digest.passes(p[:n], s.offset) {
			s.origin.Retire()
			return 0, ErrRetired
		}
		s.offset += int64(n)
		if err != nil || s.offset == s.current.Start+s.current.Length {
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
	end := s.end
	if s.spare != nil {
		end = min(end, s.spare.Start)
	}
	if end <= s.offset && s.spare != nil {
		s.current, s.spare = s.spare, nil
	} else if s.current, err = s.origin.Open(s.ctx, httpcache.Range{Start: s.offset, Length: end - s.offset}); err != nil {
		return err
	}
	s.openedAt, s.unwatch = s.offset, context.AfterFunc(s.ctx, s.current.Close)
	if s.current.Start > s.offset || s.current.Start+s.current.Length <= s.offset {
		return errors.New("the origin sent another range than was asked for")
	}
	if s.spare != nil && s.current.Start+s.current.Length > s.spare.Start {
		s.spare.Close()
		s.spare = nil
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
	s.spare.Close()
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
