package store

import "time"

// A file whose checksums have all matched is sent without reading it, while its
// size and change time stay the same. Any write alters those. A failing medium
// does not, so the trust lasts only for sealTerm.
const sealTerm = time.Minute

// seal is a file's state at one moment. The zero value vouches for nothing.
type seal struct {
	size        int64
	changed, at time.Time
}

func (s seal) same(other seal) bool {
	return !s.at.IsZero() && s.size == other.size && s.changed.Equal(other.changed)
}

func (s seal) recent(now time.Time) bool { return now.Sub(s.at) < sealTerm }

// settled reports whether a later write would get another time, on a filesystem with a coarse clock too.
func (s seal) settled() bool {
	tick := 50 * time.Millisecond
	if s.changed.Nanosecond() == 0 {
		tick = 2 * time.Second
	}
	return s.at.Sub(s.changed) > tick
}

// currentSeal returns the state of an open file that holds the whole body.
func (b *body) currentSeal() seal {
	b.mu.Lock()
	file, whole := b.file, b.complete() && b.unwritten == nil && int64(len(b.sums)) == blocksIn(b.length)
	b.mu.Unlock()
	if file == nil || !whole {
		return seal{}
	}
	return sealOf(file)
}

// noteChecked follows a read, and seals the file once all of it has been checked without a change.
func (r *Reader) noteChecked() {
	if r.offset != r.checked || !r.seal.settled() {
		return
	}
	b := r.object.body
	if r.checked += int64(len(r.unread)); r.checked == r.object.Length() && r.seal.same(b.currentSeal()) {
		b.update(func() { b.verified = r.seal })
	}
}
