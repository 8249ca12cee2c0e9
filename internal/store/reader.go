package store

import (
	"context"
	"errors"
	"sync/atomic"
)

// Reader reads one object's body at its own pace, waiting for bytes that have
// not arrived. It keeps working if the object is replaced or evicted.
type Reader struct {
	ctx    context.Context
	object *Object
	offset int64
	unread []byte // the bytes at offset
	buffer *[blockSize]byte
	// checked is how much of the file has been read from its start, since it had this seal.
	checked int64
	seal    seal
	// rest is set on the reader that Fill returns.
	rest               *overflow
	background, closed atomic.Bool
}

// Open returns a reader of the body, whose waits end with ctx.
func (o *Object) Open(ctx context.Context) (*Reader, error) {
	if err := o.body.enter(); err != nil {
		if !passing(err) {
			o.lose(err)
		}
		return nil, err
	}
	o.body.attend(1)
	return &Reader{ctx: ctx, object: o}, nil
}

// lose drops an object whose file has failed, so that it is fetched again.
func (o *Object) lose(err error) {
	o.store.reportLoss(err)
	o.store.Drop(o)
}

// Background marks the reader as no reason to go on downloading.
func (r *Reader) Background() {
	if !r.background.Swap(true) {
		r.object.body.attend(-1)
	}
}

// Select moves to an offset, which need not have arrived. The length to be read makes no difference.
func (r *Reader) Select(offset, _ int64) {
	if offset != r.offset {
		r.offset, r.unread = offset, nil
	}
}

// Prepare gets the next bytes ready, or returns why they cannot be read.
func (r *Reader) Prepare() (err error) {
	if len(r.unread) > 0 {
		return nil
	}
	if r.offset == 0 {
		r.checked, r.seal = 0, r.object.body.currentSeal()
	}
	r.unread, err = r.object.body.from(r.ctx, r.offset, r.blockBuffer)
	switch {
	case err == nil:
		r.noteChecked()
	case errors.Is(err, ErrDamaged):
		r.object.lose(err)
	case errors.Is(err, ErrNoRoom) && r.rest != nil:
		r.unread, err = r.rest.from(r.ctx, r.offset)
	}
	return err
}

// Next returns the next bytes without copying them, at most limit. They are
// valid until the next call, and must not be changed.
func (r *Reader) Next(limit int) ([]byte, error) {
	if err := r.Prepare(); err != nil {
		return nil, err
	}
	next := r.unread[:min(limit, len(r.unread))]
	r.unread = r.unread[len(next):]
	r.offset += int64(len(next))
	return next, nil
}

// Arrived reports whether the body is complete and in memory.
func (r *Reader) Arrived() bool {
	_, complete := r.object.Progress()
	return complete && !r.object.body.inFile()
}

func (r *Reader) blockBuffer() []byte {
	if r.buffer == nil {
		r.buffer = new([blockSize]byte)
	}
	return r.buffer[:]
}

func (r *Reader) Read(p []byte) (int, error) {
	next, err := r.Next(len(p))
	return copy(p, next), err
}

// Close ends the reading, and may be called during a Read. The download goes on without this reader.
func (r *Reader) Close() error {
	if r.closed.Swap(true) {
		return nil
	}
	r.Background()
	r.object.body.leave()
	if r.rest != nil {
		r.rest.close()
	}
	return nil
}
