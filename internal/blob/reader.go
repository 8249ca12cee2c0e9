package blob

import (
	"context"
	"errors"
	"sync/atomic"
)

// Reader reads one blob's body at its own pace, waiting for bytes that have
// not arrived. It keeps working if the blob is replaced or evicted.
type Reader struct {
	ctx    context.Context
	blob   *Blob
	offset int64
	// position is the offset at which it last needed bytes, for a relay to see.
	position atomic.Int64
	unread   []byte // the bytes at offset
	buffer   *[blockSize]byte
	pins     bool
	// checked is how much of the file has been read from its start, since it had this fingerprint.
	checked            int64
	fingerprint        fingerprint
	background, closed atomic.Bool
}

// Open returns a reader of the body, whose waits end with ctx.
func (o *Blob) Open(ctx context.Context) (*Reader, error) {
	if err := o.body.enter(); err != nil {
		if !temporary(err) {
			o.lose(err)
		}
		return nil, err
	}
	o.body.countReader(1)
	// However slow its readers are, a large body counts against the memory for as long as they hold it.
	r := &Reader{ctx: ctx, blob: o, pins: (o.body.expected > SmallBody || o.body.expected == UnknownSize) && !o.body.inFile()}
	r.pin(1)
	o.body.follow(r)
	return r, nil
}

func (r *Reader) pin(delta int) {
	if o := r.blob; r.pins {
		o.store.mu.Lock()
		defer o.store.unlock()
		o.store.memory.changeUse(o, o.writing, delta)
	}
}

// Complete reports whether all of the body is here.
func (r *Reader) Complete() bool {
	_, complete := r.blob.Progress()
	return complete
}

// lose drops a blob whose file has failed, so that it is fetched again.
func (o *Blob) lose(err error) {
	o.store.reportLoss(err)
	o.Drop()
}

// Background marks the reader as no reason to go on downloading.
func (r *Reader) Background() {
	if !r.background.Swap(true) {
		r.blob.body.countReader(-1)
	}
}

// MoveTo moves to an offset, which need not have arrived.
func (r *Reader) MoveTo(offset int64) {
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
		r.checked, r.fingerprint = 0, r.blob.body.currentFingerprint()
	}
	r.position.Store(r.offset)
	r.unread, err = r.blob.body.from(r.ctx, r.offset, r.blockBuffer)
	switch {
	case errors.Is(err, ErrNoRoom) && r.blob.body.relay != nil: // which was set before the end
		r.unread, err = r.blob.body.relay.from(r.ctx, r, r.offset)
	case err == nil:
		r.noteChecked()
	case errors.Is(err, ErrDamaged):
		r.blob.lose(err)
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
	r.pin(-1)
	r.blob.body.unfollow(r)
	r.blob.body.leave()
	return nil
}
