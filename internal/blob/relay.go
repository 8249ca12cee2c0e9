package blob

import (
	"context"
	"io"
	"sync"
	"time"
)

// Pace says how long the readers of a relayed body wait for the slowest.
type Pace struct {
	// MaxWait is how long a reader may hold up another without reading on. Then it fails with ErrNoRoom.
	MaxWait time.Duration
	// Repeatable says that such a reader can get the body elsewhere. It is then left behind once it has cost the others half of their time.
	Repeatable bool
}

func (p Pace) limit(elapsed time.Duration) time.Duration {
	if p.Repeatable {
		return time.Second + elapsed/2
	}
	return p.MaxWait
}

// relay is the part of a body that did not fit in the store. One block of it is here at a time.
type relay struct {
	src   io.ReadCloser
	began time.Time

	mu      sync.Mutex
	changed chan struct{}
	block   []byte
	start   int64 // of block
	end     error
	// waits holds, for each reader, the offset at which it last found nothing to read.
	waits map[*Reader]int64
}

// Relay ends a write that has run out of room. The blob is dropped and takes no more readers, but
// those that it has get the rest of src, at the pace of the slowest. Relay closes src.
func (w *Writer) Relay(src io.ReadCloser, pace Pace) {
	b := w.blob.body
	r := &relay{src: src, began: time.Now(), changed: make(chan struct{}), start: b.length, waits: map[*Reader]int64{}}
	b.mu.Lock()
	for reader := range b.following {
		r.waits[reader] = -1
	}
	b.relay = r
	b.mu.Unlock()
	w.Abort(ErrNoRoom)
	go r.run(pace)
}

func (r *relay) run(pace Pace) {
	defer r.src.Close()
	// behind is how long the others have waited for each reader.
	behind := map[*Reader]time.Duration{}
	for r.awaitReaders(pace, behind) {
		block := make([]byte, blockSize)
		n, err := r.src.Read(block)
		r.mu.Lock()
		r.start, r.block, r.end = r.start+int64(len(r.block)), block[:n], err
		r.signal()
		if r.mu.Unlock(); err != nil {
			return
		}
	}
}

// awaitReaders returns once every reader has had the present block. It reports whether there is any.
func (r *relay) awaitReaders(pace Pace, behind map[*Reader]time.Duration) bool {
	const step = 100 * time.Millisecond
	positions := map[*Reader]int64{}
	r.mu.Lock()
	defer r.mu.Unlock()
	for {
		var slow []*Reader
		for reader, offset := range r.waits {
			if offset < r.start+int64(len(r.block)) {
				slow = append(slow, reader)
			}
		}
		if len(slow) == 0 {
			return len(r.waits) > 0
		}
		holdsUp, changed, began := len(slow) < len(r.waits), r.changed, time.Now()
		var due <-chan time.Time
		if holdsUp {
			due = time.After(step)
		}
		r.mu.Unlock()
		select {
		case <-changed:
		case <-due:
		}
		r.mu.Lock()
		for _, reader := range slow {
			if at := reader.position.Load(); at != positions[reader] && !pace.Repeatable {
				positions[reader], behind[reader] = at, 0
			}
			if holdsUp {
				behind[reader] += time.Since(began)
			}
			if limit := pace.limit(time.Since(r.began)); behind[reader] > limit {
				delete(r.waits, reader)
			}
		}
	}
}

// signal needs r.mu.
func (r *relay) signal() {
	close(r.changed)
	r.changed = make(chan struct{})
}

// from returns some bytes that start at offset, waiting for them if need be.
func (r *relay) from(ctx context.Context, reader *Reader, offset int64) ([]byte, error) {
	r.mu.Lock()
	defer r.mu.Unlock()
	for {
		waited, member := r.waits[reader]
		switch {
		case !member || offset < r.start:
			return nil, ErrNoRoom
		case offset < r.start+int64(len(r.block)):
			return r.block[offset-r.start:], nil
		case r.end != nil:
			return nil, r.end
		case ctx.Err() != nil:
			return nil, context.Cause(ctx)
		case waited != offset:
			r.waits[reader] = offset
			r.signal()
		}
		changed := r.changed
		r.mu.Unlock()
		select {
		case <-changed:
		case <-ctx.Done():
		}
		r.mu.Lock()
	}
}

// leave ends the relay with its last reader, even in the middle of a read of src.
func (r *relay) leave(reader *Reader) {
	r.mu.Lock()
	delete(r.waits, reader)
	last := len(r.waits) == 0
	r.signal()
	if r.mu.Unlock(); last {
		_ = r.src.Close()
	}
}
