package piece

import (
	"context"
	"crypto/sha256"
	"errors"
	"io"
	"net"
	"sync"

	"github.com/pcache/pcache/internal/blob"
	"github.com/pcache/pcache/internal/entry"
	"github.com/pcache/pcache/internal/origin"
)

// ErrLoanEnded reports a borrowed piece that no node has, or that has other bytes than it had. The origin still has the file.
var ErrLoanEnded = errors.New("another URL's file no longer has the content")

// maxTries is how often a reader begins one piece without getting further.
const maxTries = 3

// Reader reads a file at its own pace, and has the pieces ahead of it fetched. It holds one piece at a time.
type Reader struct {
	ctx         context.Context
	cancel      context.CancelCauseFunc
	file        *file
	origin      *Origin
	digest      *digestCheck
	offset, end int64
	// fromPeer says that the first piece was not here.
	began, fromPeer bool
	retired         bool
	// sums is set if the pieces are borrowed. checked is the last that matched its sum.
	sums    entry.Sums
	checked *blob.Reader

	mu       sync.Mutex // guards the rest against Close
	piece    *blob.Reader
	download *download
	index    int
	closed   bool
}

// Open returns a reader of the whole file. With no origin, it fails at a piece that no node has.
// So it does if the pieces are borrowed, since one URL's origin may put no bytes in another's file.
func (s *Swarm) Open(ctx context.Context, head *entry.Head, origin *Origin) *Reader {
	r := &Reader{file: s.use(s.FileOf(head)), origin: origin, end: head.Size}
	if head.Borrowed != nil {
		r.sums = head.Borrowed.Sums
	} else {
		r.digest = newDigestCheck(head.Digest, head.Size)
	}
	r.ctx, r.cancel = context.WithCancelCause(ctx)
	r.file.countReader(1)
	return r
}

func (f *file) countReader(delta int) {
	f.mu.Lock()
	defer f.mu.Unlock()
	f.readers += delta
}

// Select moves to an offset, from which length bytes will be read; zero means all.
func (r *Reader) Select(offset, length int64) {
	if r.offset, r.end = offset, r.file.Length; length > 0 {
		r.end = min(r.end, offset+length)
	}
}

// Prepare waits for the next byte, or returns why it will not come.
func (r *Reader) Prepare() error {
	_, err := r.next(0)
	return err
}

// Source tells where the first bytes came from: the origin at this reader's own request, a peer, or neither.
func (r *Reader) Source() (fromOrigin, fromPeer bool) {
	return r.origin != nil && r.origin.asked.Load(), r.fromPeer
}

// Next returns the next bytes without copying them, at most limit. They are valid until the next call.
func (r *Reader) Next(limit int) ([]byte, error) {
	next, err := r.next(limit)
	if !r.digest.passes(next, r.offset) {
		return nil, r.retire()
	}
	r.offset += int64(len(next))
	return next, err
}

func (r *Reader) Read(p []byte) (int, error) {
	next, err := r.Next(len(p))
	return copy(p, next), err
}

func (r *Reader) next(limit int) (next []byte, err error) {
	if r.offset >= r.end {
		return nil, io.EOF
	}
	index := pieceAt(r.offset)
	for range maxTries {
		var piece *blob.Reader
		if piece, err = r.enter(index); err == nil {
			err = r.check(piece, index)
		}
		if err == nil {
			piece.MoveTo(r.offset - r.file.Offset(index))
			if next, err = piece.Next(int(min(int64(limit), r.end-r.offset))); err == nil {
				r.noteSource()
				return next, nil
			}
		}
		if r.leave(); r.ctx.Err() != nil {
			return nil, context.Cause(r.ctx)
		}
		switch {
		case r.sums != nil && (errors.Is(err, errNoSource) || errors.Is(err, ErrRetired) || errors.Is(err, ErrRefused)):
			_ = r.retire()
			return nil, ErrLoanEnded
		case errors.Is(err, ErrRetired):
			return nil, r.retire()
		case errors.Is(err, errStalled):
			return nil, errors.Join(origin.ErrBroken, err)
		case errors.Is(err, ErrRefused):
			return nil, err
		}
	}
	return nil, err
}

// check reads a borrowed piece to its end, before any of it is used.
func (r *Reader) check(piece *blob.Reader, index int) error {
	if r.sums == nil || r.checked == piece {
		return nil
	}
	sum := sha256.New()
	piece.MoveTo(0)
	if _, err := io.Copy(sum, piece); err != nil {
		return err
	} else if !r.sums.Match(index, sum.Sum(nil)) {
		return ErrRetired
	}
	r.checked = piece
	return nil
}

// retire is for a file that cannot be finished. A fetch that no reader waits for retires nothing.
func (r *Reader) retire() error {
	if r.retired = true; r.origin != nil {
		r.origin.Retire()
	}
	return ErrRetired
}

// Retired reports whether the reader has failed with ErrRetired.
func (r *Reader) Retired() bool { return r.retired }

func (r *Reader) noteSource() {
	if r.began {
		return
	}
	r.began = true
	r.mu.Lock()
	defer r.mu.Unlock()
	if d := r.download; d != nil {
		r.file.mu.Lock()
		defer r.file.mu.Unlock()
		r.fromPeer = d.fromPeer
	}
}

// enter opens a piece, and has the next ones fetched.
func (r *Reader) enter(index int) (*blob.Reader, error) {
	r.mu.Lock()
	piece := r.piece
	if closed := r.closed; closed || piece != nil && r.index == index {
		if r.mu.Unlock(); closed {
			return nil, net.ErrClosed
		}
		return piece, nil
	}
	defer r.file.use(r.file.File).release() // Close may end the reader's own use meanwhile
	r.mu.Unlock()
	r.leave()

	until := pieceAt(r.end-1) + 1
	var from supply
	if r.origin != nil && r.sums == nil {
		from = supply{r.origin, until}
	}
	b, d, err := r.file.want(index, from, nil)
	if err == nil {
		piece, err = b.Open(r.ctx)
	}
	if err != nil {
		return nil, err
	}
	b.Touch()
	window := readAhead
	if ample := r.file.AmpleRate; farSlower(r.file.speed().Peak, ample, ample) {
		window /= 2 // more would only overflow its queue
	}
	for ahead, last := index+1, d; ahead < min(index+window, until); ahead++ {
		if _, next, _ := r.file.want(ahead, from, last); next != nil { // a failure shows when its turn comes
			last = next
		}
	}

	r.mu.Lock()
	defer r.mu.Unlock()
	if r.closed {
		return nil, errors.Join(net.ErrClosed, piece.Close())
	}
	if r.piece, r.download, r.index = piece, d, index; d != nil {
		d.awaited.Add(1)
	}
	return piece, nil
}

func (r *Reader) leave() {
	r.mu.Lock()
	defer r.mu.Unlock()
	if r.piece != nil {
		_ = r.piece.Close()
	}
	if r.download != nil {
		r.download.awaited.Add(-1)
	}
	r.piece, r.download = nil, nil
}

// Close may be called during a Read.
func (r *Reader) Close() error {
	r.mu.Lock()
	again := r.closed
	r.closed = true
	r.mu.Unlock()
	if !again {
		r.cancel(net.ErrClosed)
		r.leave()
		r.file.countReader(-1)
		r.file.release()
	}
	return nil
}
