package cache

import (
	"errors"
	"fmt"
	"hash/maphash"
	"io"
	"sync"

	"github.com/pcache/pcache/internal/httpcache"
	"github.com/pcache/pcache/internal/origin"
	"github.com/pcache/pcache/internal/store"
)

// maxResumes is how often one body's source is replaced. The last replacement is the origin.
const maxResumes = 4

var errChanged = errors.New("the object changed while it was being sent")

// reader is a body on its way to a client. If its source fails, it finds
// another and goes on, but only with the same bytes.
type reader struct {
	cache *Cache
	req   *request
	// meta is the head that the client was sent, and size the length in it.
	meta *store.Meta
	size int64

	// The client is being sent the bytes from start to end, and has those up to offset.
	start, offset, end int64
	// sent sums those, in case they have to be compared with another download's.
	sent    maphash.Hash
	resumes int

	mu     sync.Mutex // guards src against Close
	src    *source
	closed bool
}

func newReader(c *Cache, req *request, src *source, size int64) *reader {
	return &reader{cache: c, req: req, meta: src.copy.Meta, size: size, end: size, src: src}
}

func (r *reader) selectSpan(span httpcache.Range) {
	r.start, r.offset, r.end = span.Start, span.Start, span.Start+span.Length
	r.sent.Reset()
	if r.src.direct == nil {
		r.src.body.Select(span.Start, span.Length)
	} else {
		r.src.close() // it cannot move, so the next read replaces it
	}
}

func (r *reader) Read(p []byte) (int, error) {
	for {
		if r.end != store.UnknownSize {
			if r.offset == r.end {
				return 0, io.EOF
			}
			p = p[:min(int64(len(p)), r.end-r.offset)]
		}
		n, err := r.src.Read(p)
		if n > 0 {
			r.offset += int64(n)
			if r.offset != r.end { // after the last byte there is nothing to resume
				_, _ = r.sent.Write(p[:n]) // never fails
			}
			return n, nil
		}
		if err == nil || err == io.EOF && r.end == store.UnknownSize { //nolint:errorlint // a wrapped EOF is a failure
			return 0, err
		}
		// Only its own fetch may leave a client in doubt about the end. Any other reader fetches again.
		if errors.Is(err, origin.ErrNoClosureAlert) && r.src.untilClose && r.end == store.UnknownSize {
			return 0, err
		}
		if err = r.resume(err); err != nil {
			return 0, fmt.Errorf("the body broke off after %d bytes: %s", r.offset, err.Error())
		}
	}
}

// resume replaces a source that failed with cause.
func (r *reader) resume(cause error) error {
	for r.resumes < maxResumes && !errors.Is(cause, origin.ErrBroken) && !errors.Is(cause, errChanged) && r.req.client.Err() == nil {
		r.cache.Log.Debug("resuming a body", "offset", r.offset, "cause", cause)
		r.resumes++
		again := r.req.whole(r.req.client)
		again.patience = r.req.patience
		again.patience.Note(cause)
		again.direct = r.resumes == maxResumes || errors.Is(cause, store.ErrNoRoom)
		src, err := r.cache.find(again)
		r.req.patience = again.patience
		if errors.Is(err, errLost) {
			cause = err
			continue
		} else if err != nil {
			return err
		}
		if !r.replace(src) {
			return cause
		}
		if cause = r.catchUp(); cause == nil {
			return nil
		}
	}
	return cause
}

// catchUp moves a new source to where the client is. Unless it is the very
// same download, it must first reproduce every byte that the client has.
func (r *reader) catchUp() error {
	src := r.src
	if src.direct == nil && src.copy.Body == r.meta.Body {
		src.body.Select(r.offset, 0)
		return nil
	}
	head, size := src.head()
	_, strong := head.StrongTag()
	ranged := r.start > 0 || r.end != r.size
	// The parts before a range cannot be compared, so only a strong tag vouches for them.
	if !r.meta.Resembles(head) || r.size != store.UnknownSize && size != r.size || ranged && !strong {
		return errChanged
	}
	if _, err := io.CopyN(io.Discard, src, r.start); err != nil {
		return err
	}
	var again maphash.Hash
	again.SetSeed(r.sent.Seed())
	if _, err := io.CopyN(&again, src, r.offset-r.start); errors.Is(err, io.EOF) {
		return errChanged
	} else if err != nil {
		return err
	}
	if again.Sum64() != r.sent.Sum64() {
		return errChanged
	}
	return nil
}

func (r *reader) replace(src *source) bool {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.src.close()
	if r.src = src; r.closed {
		src.close()
	}
	return !r.closed
}

func (r *reader) Close() error {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.closed = true
	r.src.close()
	// These show only once the body has pushed other objects out, so that is not tried again soon.
	if o := r.src.object; o != nil && o.Size == store.UnknownSize {
		switch err := o.Err(); {
		case errors.Is(err, store.ErrNoRoom):
			r.cache.notePass(r.req, o.Status, reasonTooLarge)
		case errors.Is(err, origin.ErrNoClosureAlert):
			r.cache.notePass(r.req, o.Status, reasonUnframed)
		}
	}
	return nil
}

func (s *source) Read(p []byte) (int, error) {
	if s.direct != nil {
		return s.direct.Body.Read(p)
	}
	return s.body.Read(p)
}

// head returns the source's head and its body's length.
func (s *source) head() (*httpcache.Response, int64) {
	if s.direct != nil {
		return &httpcache.Response{Status: s.direct.Status, Header: s.direct.Header}, s.direct.Length
	}
	_, size := s.copy.Progress()
	return &s.copy.Response, size
}
