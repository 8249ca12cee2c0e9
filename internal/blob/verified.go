package blob

import (
	"context"
	"os"
	"time"
)

// A file whose checksums have all matched may be sent without being read, for as long as its size and
// change time stay the same. Any write alters those. A failing medium does not, so the trust ends after trustFor.
const trustFor = time.Minute

// fingerprint is a file's state at one moment. The zero value matches nothing.
type fingerprint struct {
	size        int64
	changed, at time.Time
}

func (f fingerprint) same(other fingerprint) bool {
	return !f.at.IsZero() && f.size == other.size && f.changed.Equal(other.changed)
}

// stable reports whether a later write would get another change time, on a filesystem with a coarse clock too.
func (f fingerprint) stable() bool {
	tick := 50 * time.Millisecond
	if f.changed.Nanosecond() == 0 {
		tick = 2 * time.Second
	}
	return f.at.Sub(f.changed) > tick
}

// currentFingerprint returns the state of an open file that holds the whole body.
func (b *body) currentFingerprint() fingerprint {
	b.mu.Lock()
	file, whole := b.file, b.complete() && b.unwritten == nil && int64(len(b.sums)) == blocksIn(b.length)
	b.mu.Unlock()
	if file == nil || !whole {
		return fingerprint{}
	}
	return fingerprintOf(file)
}

// noteChecked follows a read. Once all of an unchanged file has been checked, it counts as verified.
func (r *Reader) noteChecked() {
	if r.offset != r.checked || !r.fingerprint.stable() {
		return
	}
	b := r.blob.body
	if r.checked += int64(len(r.unread)); r.checked == r.blob.Length() && r.Unchanged() {
		b.update(func() { b.verified = r.fingerprint })
	}
}

// OpenVerified returns a reader if the body is in a file that has lately been verified, and otherwise nil.
func (o *Blob) OpenVerified(now time.Time) *Reader {
	o.body.mu.Lock()
	verified := o.body.verified
	o.body.mu.Unlock()
	if now.Sub(verified.at) >= trustFor {
		return nil
	}
	r, err := o.Open(context.Background()) // a complete body never waits
	if err != nil {
		return nil
	}
	if r.fingerprint = verified; !r.Unchanged() {
		_ = r.Close()
		return nil
	}
	return r
}

// File returns the file of a reader from OpenVerified, and the offset of the body in it.
// Its bytes are the blob's only for as long as the reader is open and Unchanged.
func (r *Reader) File() (file *os.File, offset int64) {
	r.blob.body.mu.Lock()
	defer r.blob.body.mu.Unlock()
	return r.blob.body.file, bodyOffset
}

// Unchanged reports whether the file is as it was when the reader began.
func (r *Reader) Unchanged() bool { return r.fingerprint.same(r.blob.body.currentFingerprint()) }
