package store

import (
	"context"
	"errors"
	"io"
	"sync/atomic"
)

// Reader reads one object's body at its own pace, waiting for bytes that have
// not arrived. It keeps working if the object is replaced or evicted.
type Reader struct {
	ctx        context.Context
	body       *body
	offset     int64
	unread     []byte // the bytes at offset
	background atomic.Bool
	// rest is set on the reader that Fill returns.
	rest *overflow
}

// Open returns a reader of the body, whose waits end with ctx.
func (o *Object) Open(ctx context.Context) (*Reader, error) {
	o.body.attend(1)
	return &Reader{ctx: ctx, body: o.body}, nil
}

// Background marks the reader as no reason to go on downloading.
func (r *Reader) Background() {
	if !r.background.Swap(true) {
		r.body.attend(-1)
	}
}

// Select moves to an offset, which need not have arrived. The length to be read makes no difference.
func (r *Reader) Select(offset, _ int64) {
	if offset != r.offset {
		r.offset, r.unread = offset, nil
	}
}

// Next returns the next bytes without copying them, at most limit. They are
// valid until the next call, and must not be changed.
func (r *Reader) Next(limit int) ([]byte, error) {
	if len(r.unread) == 0 {
		var err error
		r.unread, err = r.body.from(r.ctx, r.offset)
		if errors.Is(err, ErrNoRoom) && r.rest != nil {
			r.unread, err = r.rest.from(r.ctx, r.offset)
		}
		if err != nil {
			return nil, err
		}
	}
	next := r.unread[:min(limit, len(r.unread))]
	r.unread = r.unread[len(next):]
	r.offset += int64(len(next))
	return next, nil
}

func (r *Reader) Read(p []byte) (int, error) {
	next, err := r.Next(len(p))
	return copy(p, next), err
}

// Close ends the reading. The download goes on without this reader.
func (r *Reader) Close() error {
	r.Background()
	if r.rest != nil {
		r.rest.close()
	}
	return nil
}

var _ io.ReadCloser = (*Reader)(nil)
