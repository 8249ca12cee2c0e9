package blob

import (
	"errors"
	"fmt"
	"io"
)

const (
	// firstBlockSize is the room that a body of unknown size starts with.
	firstBlockSize = 4 << 10
	// SmallBody is the size above which a body is kept in its file alone, if there is a disk.
	SmallBody = 256 << 10
)

// Writer fills a blob that Create has made visible. It ends with Commit or Abort.
type Writer struct {
	store    *Store
	blob     *Blob
	reserved int64 // its share of Store.reserved

	reservation reservation
	// path is the file that this write must index or remove.
	path string
	// spilled says that the body is in that file, and spillTried that it need not be tried again.
	spilled, spillTried bool
	// room is a spilled body's unwritten bytes, and then its tail.
	room []byte
	// probe takes the byte that must not follow the body.
	probe [1]byte
}

// Blob returns the blob that is being written.
func (w *Writer) Blob() *Blob { return w.blob }

// ReadFrom appends src to the body. If it fails with ErrNoRoom, every byte
// taken from src is in the body, so that Relay can go on with src.
func (w *Writer) ReadFrom(src io.Reader) (int64, error) {
	b := w.blob.body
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
	if n, err := io.ReadFull(src, w.probe[:]); n > 0 {
		return b.length - start, fmt.Errorf("the body is longer than the announced %d bytes", b.expected)
	} else if err != io.EOF {
		return b.length - start, err
	}
	return b.length - start, nil
}

// grow makes room after a full tail.
func (w *Writer) grow() error {
	b := w.blob.body
	if !w.spillTried && max(b.expected, b.length+1) > w.store.spillAt {
		w.spill()
	}
	if w.spilled {
		return w.growSpilled()
	}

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

// leaveDisk gives up the write's reservation, and its file unless that is indexed. It needs Store.mu.
func (w *Writer) leaveDisk() {
	d := w.store.disk
	if w.path != "" {
		d.deletions.enqueue(deletion{path: w.path, space: w.reservation.taken})
		w.path = ""
	}
	d.release(&w.reservation)
}

// Commit declares the body whole, and has it saved in the background. It
// aborts if that contradicts the announced size.
func (w *Writer) Commit() error {
	s, o, b := w.store, w.blob, w.blob.body
	if b.expected != UnknownSize && b.length != b.expected {
		err := fmt.Errorf("the body has %d of %d bytes: %w", b.length, b.expected, io.ErrUnexpectedEOF)
		w.Abort(err)
		return err
	}
	s.mu.Lock()
	defer s.unlock()
	b.update(func() { b.end = io.EOF })
	if saves := w.spilled && !s.disk.closed || s.disk.usable() && o.Retention() != Transient; saves && !o.dropped {
		w.startSaving()
	} else {
		w.finish(!w.spilled)
	}
	return nil
}

// Abort drops the blob. Its readers get what has arrived, and then cause.
func (w *Writer) Abort(cause error) {
	if cause == nil || errors.Is(cause, io.EOF) {
		cause = io.ErrUnexpectedEOF
	}
	b := w.blob.body
	w.store.mu.Lock()
	defer w.store.unlock()
	w.finish(false)
	b.update(func() { b.end = cause })
}

// finish ends the write. It needs Store.mu.
func (w *Writer) finish(keep bool) {
	s, o := w.store, w.blob
	s.reserved -= w.reserved
	if s.disk != nil {
		w.leaveDisk()
	}
	if w.spilled {
		s.memory.charge(o, 4*int64(len(o.body.sums)))
		o.body.leave()
	}
	if !keep {
		s.memory.remove(o)
	}
	s.memory.endWrite(o)
}
