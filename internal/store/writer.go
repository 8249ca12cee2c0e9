package store

import (
	"errors"
	"fmt"
	"io"
)

// firstBlockSize is the room that a body of unknown size starts with.
const firstBlockSize = 4 << 10

// Writer fills an object that Begin has made visible. It ends with Commit or Abort.
type Writer struct {
	store    *Store
	object   *Object
	promised int64 // its share of Store.promised
}

// Object returns the object being written.
func (w *Writer) Object() *Object { return w.object }

// ReadFrom appends src to the body. If it fails with ErrNoRoom, every byte
// taken from src is in the body, so that a reader can go on with src itself.
func (w *Writer) ReadFrom(src io.Reader) (int64, error) {
	b := w.object.body
	start := b.length
	for b.length != b.expected {
		if len(b.tail) == cap(b.tail) {
			if err := w.grow(); err != nil {
				return b.length - start, err
			}
		}
		n, err := src.Read(b.tail[len(b.tail):cap(b.tail)])
		b.update(func() { b.tail, b.length = b.tail[:len(b.tail)+n], b.length+int64(n) })
		if err == io.EOF {
			return b.length - start, nil
		} else if err != nil {
			return b.length - start, err
		}
	}
	// The source has the last word on whether that was the body.
	if n, err := io.ReadFull(src, make([]byte, 1)); n > 0 {
		return b.length - start, fmt.Errorf("the body is longer than the announced %d bytes", b.expected)
	} else if err != io.EOF {
		return b.length - start, err
	}
	return b.length - start, nil
}

// grow makes room after a full tail.
func (w *Writer) grow() error {
	b := w.object.body
	kept := b.tail
	if len(kept) == blockSize {
		kept = nil
	}
	size := int64(blockSize)
	if b.expected != UnknownSize {
		size = min(size, b.expected-b.length)
	} else if b.length < blockSize {
		size = max(firstBlockSize, 2*b.length)
	}
	if err := w.store.allocate(w, size-int64(len(kept))); err != nil {
		return err
	}
	tail := append(make([]byte, 0, size), kept...)
	b.update(func() {
		if len(b.tail) == blockSize {
			b.blocks = append(b.blocks, b.tail)
		}
		b.tail = tail
	})
	return nil
}

// Commit declares the body whole. It aborts if that contradicts the announced size.
func (w *Writer) Commit() error {
	b := w.object.body
	if b.expected != UnknownSize && b.length != b.expected {
		err := fmt.Errorf("the body has %d of %d bytes: %w", b.length, b.expected, io.ErrUnexpectedEOF)
		w.Abort(err)
		return err
	}
	w.store.settle(w, true)
	b.update(func() { b.end = io.EOF })
	return nil
}

// Abort drops the object. Its readers get what has arrived, and then cause.
func (w *Writer) Abort(cause error) {
	if errors.Is(cause, io.EOF) {
		cause = io.ErrUnexpectedEOF
	}
	w.store.settle(w, false)
	b := w.object.body
	b.update(func() { b.end = cause })
}
