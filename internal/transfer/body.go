package transfer

import (
	"errors"
	"hash/maphash"
	"io"
	"sync"

	"github.com/pcache/pcache/internal/blob"
	"github.com/pcache/pcache/internal/entry"
	"github.com/pcache/pcache/internal/httpcache"
	"github.com/pcache/pcache/internal/origin"
)

// ErrChanged reports a source that cannot go on with the bytes that a client has.
var ErrChanged = errors.New("the object changed while it was being sent")

var errClosed = errors.New("the client has left")

// Body is a range of a body, on its way to a client. If its source fails it can go on
// with another, but only if that has the same bytes.
type Body struct {
	// head is what the client was sent, and size the length in it.
	head *entry.Head
	size int64

	// The client is being sent the bytes from start to end, and has those up to offset.
	start, offset, end int64
	// sent sums those, in case they have to be compared with another download's.
	sent maphash.Hash

	mu     sync.Mutex // guards src against Close
	src    *Source
	closed bool
}

// NewBody reads all of a copy, whose size the client has been told.
func NewBody(src *Source, size int64) *Body {
	return &Body{head: src.Copy.Head, size: size, end: size, src: src}
}

// Select moves to another range.
func (b *Body) Select(span httpcache.Range) {
	b.start, b.offset, b.end = span.Start, span.Start, span.Start+span.Length
	b.sent.Reset()
	if b.src.Direct == nil {
		b.src.stream.Select(span.Start, span.Length)
	} else {
		b.src.Close() // it cannot move, so the next read fails and has it replaced
	}
}

// Read returns io.EOF only at the range's end. Resumable tells whether any other error may be overcome.
func (b *Body) Read(p []byte) (int, error) {
	if b.end != blob.UnknownSize {
		if b.offset == b.end {
			return 0, io.EOF
		}
		p = p[:min(int64(len(p)), b.end-b.offset)]
	}
	n, err := b.src.reader().Read(p)
	if n > 0 {
		if b.offset += int64(n); b.offset != b.end { // after the last byte there is nothing to resume
			_, _ = b.sent.Write(p[:n]) // never fails
		}
		return n, nil
	}
	if errors.Is(err, io.EOF) && (err != io.EOF || b.end != blob.UnknownSize) { // a wrapped EOF is a failure
		err = io.ErrUnexpectedEOF
	}
	return 0, err
}

// Resumable reports whether another source might get past an error of Read or Resume.
func (b *Body) Resumable(err error) bool {
	return err != nil && !b.EndsInDoubt(err) && !errors.Is(err, io.EOF) &&
		!errors.Is(err, origin.ErrBroken) && !errors.Is(err, errClosed)
}

// EndsInDoubt reports whether this request's own fetch, of a body with no length, has closed without TLS's closure alert.
// Its client must judge that, as it would without a proxy. Any other reader fetches again.
func (b *Body) EndsInDoubt(err error) bool {
	return errors.Is(err, origin.ErrNoClosureAlert) && b.src.UntilClose && b.end == blob.UnknownSize
}

// Resume replaces the source, and moves the new one to where the client is.
// Unless it is the very same download, it must first reproduce every byte that the client has.
func (b *Body) Resume(src *Source) error {
	if !b.replace(src) {
		return errClosed
	}
	if src.Direct == nil && src.Copy.BodyID == b.head.BodyID {
		src.stream.Select(b.offset, 0)
		return nil
	}
	head, size := src.head()
	_, strong := head.StrongTag()
	ranged := b.start > 0 || b.end != b.size
	// The parts before a range cannot be compared, so only a strong tag vouches for them.
	if !b.head.Resembles(head) || b.size != blob.UnknownSize && size != b.size || ranged && !strong {
		return ErrChanged
	}
	var again maphash.Hash
	again.SetSeed(b.sent.Seed())
	_, err := io.CopyN(io.Discard, src.reader(), b.start)
	if err == nil {
		_, err = io.CopyN(&again, src.reader(), b.offset-b.start)
	}
	if errors.Is(err, io.EOF) || errors.Is(err, origin.ErrNoClosureAlert) || err == nil && again.Sum64() != b.sent.Sum64() {
		return ErrChanged
	}
	return err
}

// Rest returns the part of the range that the client has yet to get.
func (b *Body) Rest() httpcache.Range {
	return httpcache.Range{Start: b.offset, Length: b.end - b.offset}
}

// Continue replaces the source with a response that is known to be of the same file, and begins at an offset.
func (b *Body) Continue(resp *origin.Response, offset int64) error {
	if !b.replace(FromOrigin(resp)) {
		return errClosed
	}
	if _, err := io.CopyN(io.Discard, resp.Body, b.offset-offset); err != nil {
		return origin.ErrBroken
	}
	return nil
}

func (b *Body) replace(src *Source) bool {
	b.mu.Lock()
	defer b.mu.Unlock()
	b.src.Close()
	if b.src = src; b.closed {
		src.Close()
	}
	return !b.closed
}

// Close may be called during a Read. It returns the entry that was being read, if it is in this node's store.
func (b *Body) Close() *entry.Entry {
	b.mu.Lock()
	defer b.mu.Unlock()
	b.closed = true
	b.src.Close()
	return b.src.Entry
}
