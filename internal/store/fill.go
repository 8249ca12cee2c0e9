package store

import (
	"context"
	"errors"
	"io"
	"math"
	"sync"
	"time"
)

// abandonAfter is how long a download goes on once all its readers have left.
const abandonAfter = 30 * time.Second

// ErrAbandoned ends a download that nobody reads any more.
var ErrAbandoned = errors.New("nobody is reading the download")

// Download is a body on its way to the store.
type Download interface {
	io.ReadCloser
	// Arrived reports whether all the rest can be read without a wait.
	Arrived() bool
}

// Fill stores src, in the background unless it has arrived, and closes it. On an
// error src is untouched. Once its readers have left it gives up, unless wanted
// is set and knows of others.
//
// The Reader that it returns gets the whole body even if the store runs out
// of room on the way: it then goes on with src itself.
func (s *Store) Fill(ctx context.Context, meta *Meta, role Role, src Download, wanted func(*Object) bool) (*Object, *Reader, error) {
	w, err := s.Begin(meta, role)
	if err != nil {
		return nil, nil, err
	}
	reader, err := w.object.Open(ctx)
	if err != nil {
		w.Abort(err)
		return nil, nil, err
	}
	reader.rest = &overflow{}
	if src.Arrived() && meta.Size <= s.spillAt {
		w.pump(src, reader.rest)
	} else {
		go w.pump(watched{src, w.object, wanted}, reader.rest)
	}
	return w.object, reader, nil
}

// Keep is Fill for an object that is wanted whether or not anyone reads it.
func (s *Store) Keep(meta *Meta, role Role, src io.ReadCloser) (*Object, error) {
	w, err := s.Begin(meta, role)
	if err != nil {
		return nil, err
	}
	go w.pump(src, &overflow{closed: true})
	return w.object, nil
}

// Wait blocks until the body is complete, or returns why it will not be.
func (o *Object) Wait(ctx context.Context) error {
	if err := o.WaitFor(ctx, math.MaxInt64); !errors.Is(err, io.EOF) {
		return err
	}
	return nil
}

// WaitFor blocks until the byte at offset has arrived, or returns why it will not.
func (o *Object) WaitFor(ctx context.Context, offset int64) error {
	_, err := o.body.await(ctx, offset)
	if err == nil {
		o.body.mu.Unlock()
	}
	return err
}

func (w *Writer) pump(src io.ReadCloser, rest *overflow) {
	_, err := w.ReadFrom(src)
	if !errors.Is(err, ErrNoRoom) || !rest.take(src, w.object.body.length) {
		_ = src.Close()
	}
	if err != nil {
		w.Abort(err)
		return
	}
	_ = w.Commit() // its readers learn of a failure
}

// watched is a source that gives up once its body has long been unread.
type watched struct {
	io.ReadCloser
	object *Object
	wanted func(*Object) bool
}

func (w watched) Read(p []byte) (int, error) {
	if b := w.object.body; b.unreadFor() > abandonAfter {
		if w.wanted == nil || !w.wanted(w.object) {
			return 0, ErrAbandoned
		}
		b.attend(0)
	}
	return w.ReadCloser.Read(p)
}

// overflow is the part of a download that did not fit in the store.
type overflow struct {
	mu     sync.Mutex
	src    io.ReadCloser
	closed bool

	offset int64 // of src's next byte
	buffer []byte
	end    error // which src need not say twice
}

// take accepts the rest of src, unless the reader has left.
func (o *overflow) take(src io.ReadCloser, offset int64) bool {
	o.mu.Lock()
	defer o.mu.Unlock()
	if !o.closed {
		o.src, o.offset, o.buffer = src, offset, make([]byte, blockSize)
	}
	return !o.closed
}

// from reads on to offset, and returns some bytes that start there.
func (o *overflow) from(ctx context.Context, offset int64) ([]byte, error) {
	if o.src == nil || offset < o.offset {
		return nil, ErrNoRoom
	}
	defer context.AfterFunc(ctx, o.close)()
	for o.end == nil {
		var n int
		if n, o.end = o.src.Read(o.buffer); o.end != nil && ctx.Err() != nil {
			o.end = context.Cause(ctx)
		}
		skip := offset - o.offset
		if o.offset += int64(n); int64(n) > skip {
			return o.buffer[skip:n], nil
		}
	}
	return nil, o.end
}

func (o *overflow) close() {
	o.mu.Lock()
	defer o.mu.Unlock()
	if o.src != nil && !o.closed {
		_ = o.src.Close()
	}
	o.closed = true
}
