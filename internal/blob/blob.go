package blob

import (
	"context"
	"errors"
	"io"
	"math"
	"sync/atomic"
	"time"
)

// ID names a blob. The blobs of one group are found, and read from the disk, together.
type ID struct{ Group, Member uint64 }

// UnknownSize is the size of a body whose end has not been seen.
const UnknownSize = -1

// Retention is how hard the store tries to keep a blob.
type Retention uint8

const (
	// Transient is never written to the disk.
	Transient Retention = iota
	// Spare can be had from another store, and so is evicted first.
	Spare
	// Primary is the copy that other stores rely on.
	Primary
	// Exclusive is kept as Primary is, and is for this store alone.
	Exclusive
)

func (r Retention) spare() bool { return r <= Spare }

// A Label describes a blob, and is saved in its file. The store does not look inside.
type Label interface {
	// Encode returns the bytes to save, once the body's length is known.
	Encode(length int64) ([]byte, error)
	// Footprint estimates the memory that the blob takes beside its body.
	Footprint() int64
	Tag() Tag
}

// Tag is a hint of what a label says, which the index has room for. It spares a search most of the files.
// It is not saved, so it is zero for a file that has not been read since the start.
type Tag uint16

// RawLabel is a label as it was read from the disk.
type RawLabel []byte

func (l RawLabel) Encode(int64) ([]byte, error) { return l, nil }

func (RawLabel) Tag() Tag { return 0 }

// Footprint allows for the label's decoded form.
func (l RawLabel) Footprint() int64 { return 1024 + 3*int64(len(l)) }

// Blob is a sequence of bytes that never changes, complete or still arriving.
type Blob struct {
	ID        ID
	store     *Store
	body      *body
	label     atomic.Pointer[Label]
	retention atomic.Uint32

	// The rest belongs to Store.mu.
	charge  int64  // bytes of memory counted for it
	serial  uint64 // of its file, or zero
	writing bool   // being written, and so not in an LRU list
	pins    int    // readers that keep it in memory, and so out of an LRU list
	dropped bool   // from the memory
	used    bool   // since it came
}

func newBlob(id ID, label Label, b *body) *Blob {
	o := &Blob{ID: id, body: b, charge: label.Footprint()}
	o.SetLabel(label)
	return o
}

// Label returns the blob's label.
func (o *Blob) Label() Label { return *o.label.Load() }

// SetLabel puts the decoded form of a RawLabel in its place. It does not change the file.
func (o *Blob) SetLabel(label Label) { o.label.Store(&label) }

// Retention returns how hard the store tries to keep the blob.
func (o *Blob) Retention() Retention { return Retention(o.retention.Load()) }

// Progress returns how many bytes of the body are here, and whether that is all.
func (o *Blob) Progress() (length int64, complete bool) { return o.body.progress() }

// Length returns the size of the whole body, or UnknownSize.
func (o *Blob) Length() int64 {
	if length, complete := o.Progress(); complete {
		return length
	}
	return o.body.expected
}

// Err returns why the body will never be complete, if that is known.
func (o *Blob) Err() error {
	o.body.mu.Lock()
	defer o.body.mu.Unlock()
	if o.body.complete() {
		return nil
	}
	return o.body.end
}

// Wait blocks until the body is complete, or returns why it will not be.
func (o *Blob) Wait(ctx context.Context) error {
	if err := o.WaitFor(ctx, math.MaxInt64); !errors.Is(err, io.EOF) {
		return err
	}
	return nil
}

// WaitFor blocks until the byte at offset has arrived, or returns why it will not.
func (o *Blob) WaitFor(ctx context.Context, offset int64) error {
	_, err := o.body.await(ctx, offset)
	if err == nil {
		o.body.mu.Unlock()
	}
	return err
}

// Readers returns how many readers there are, but for those in the background. If
// there are none, since is when the last one left an incomplete body, or zero.
func (o *Blob) Readers() (count int, since time.Time) {
	o.body.mu.Lock()
	defer o.body.mu.Unlock()
	return o.body.readers, o.body.unreadSince
}

// AppendBlocks appends the body to blocks, if it is complete and in memory. Its bytes must not be changed.
func (o *Blob) AppendBlocks(blocks [][]byte) (_ [][]byte, ok bool) {
	b := o.body
	b.mu.Lock()
	defer b.mu.Unlock()
	if !b.complete() || b.path != "" {
		return blocks, false
	}
	return b.appendBlocks(blocks), true
}
