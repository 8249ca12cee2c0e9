package store

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"net"
	"time"
)

// Whole is a complete object, ready to be sent with no copy and no check.
type Whole struct {
	// Fields is its header as HTTP/1.1 writes it, with a Content-Length.
	Fields []byte
	Length int64
	// The body is in Blocks, or else in File. Neither Fields nor Blocks may be changed.
	Blocks [][]byte
	File   *Reader
}

// Whole reports false unless the body is all in memory, or in a file that has
// lately been verified. It appends to blocks.
func (o *Object) Whole(now time.Time, blocks [][]byte) (w Whole, ok bool) {
	b := o.body
	b.mu.Lock()
	complete, inFile, verified, length := b.complete(), b.path != "", b.verified, b.length
	if complete && !inFile {
		w.Blocks = b.appendBlocks(blocks)
	}
	b.mu.Unlock()
	if !complete || inFile && !verified.recent(now) {
		return w, false
	}
	if inFile {
		file, err := o.Open(context.Background()) // a complete body never waits
		if err != nil {
			return w, false
		}
		if file.seal = b.currentSeal(); !file.seal.same(verified) {
			_ = file.Close()
			return w, false
		}
		w.File = file
	}
	fields := o.fields.Load()
	if fields == nil {
		var text bytes.Buffer
		_ = o.Header.Write(&text) // a Buffer never fails
		fields = new(bytes.Clone(fmt.Appendf(text.Bytes(), "Content-Length: %d\r\n", length)))
		o.fields.Store(fields)
	}
	w.Fields, w.Length = *fields, length
	return w, true
}

// Close lets go of the file, if there is one.
func (w Whole) Close() {
	if w.File != nil {
		_ = w.File.Close()
	}
}

// SendTo sends head and then the body of a Whole's File, and returns how much
// of the body has left. It calls progress whenever some has. If the file
// changes meanwhile, all of it is checked before the body can end.
func (r *Reader) SendTo(conn *net.TCPConn, head []byte, progress func()) (int64, error) {
	next, err := r.sendSealed(conn, head, progress)
	sent := r.offset
	if err != nil || sent == r.object.Length() {
		return sent, err
	}
	// What the kernel has taken may still be waiting in the file's own pages.
	r.offset = 0
	if _, err := io.CopyN(io.Discard, r, sent); err != nil {
		return sent, err
	}
	for err == nil {
		if len(next) > 0 {
			if _, err = conn.Write(next); err != nil {
				break
			}
			progress()
		}
		next, err = r.Next(blockSize)
	}
	if errors.Is(err, io.EOF) {
		err = nil
	}
	return r.offset, err
}
