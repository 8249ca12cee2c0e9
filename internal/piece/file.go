package piece

import (
	"context"
	"errors"
	"io"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/pcache/pcache/internal/blob"
	"github.com/pcache/pcache/internal/dht"
	"github.com/pcache/pcache/internal/entry"
	"github.com/pcache/pcache/internal/peer"
	"github.com/pcache/pcache/internal/route"
)

// file is the work under way on one file at this node. It lasts while it has users.
type file struct {
	entry.File
	*Swarm
	users int // guarded by Swarm.mu

	// received counts the bytes that brought the file further.
	received atomic.Int64
	// asking counts the questions to the tracker that may bring a claim.
	asking atomic.Int32

	mu        sync.Mutex
	downloads map[int]*download
	runs      map[*run]struct{}
	readers   int
	watched   bool
	// slow holds the nodes that another source has overtaken.
	slow        []dht.ID
	failedHomes []dht.ID
}

// use returns the work on a file. The caller must release it.
func (s *Swarm) use(name entry.File) *file {
	s.mu.Lock()
	defer s.mu.Unlock()
	f := s.files[name]
	if f == nil {
		f = &file{File: name, Swarm: s, downloads: map[int]*download{}, runs: map[*run]struct{}{}}
		s.files[name] = f
	}
	f.users++
	return f
}

func (f *file) release() {
	f.Swarm.mu.Lock()
	defer f.Swarm.mu.Unlock()
	if f.users--; f.users == 0 {
		delete(f.files, f.File)
	}
}

// background runs work that keeps the file in use.
func (f *file) background(work func()) {
	f.use(f.File)
	go func() {
		defer f.release()
		work()
	}()
}

// want returns a piece's blob, and its download unless it is complete. It begins one if need be,
// which asks the tracker only once after has, so that a run is claimed from its first piece.
func (f *file) want(index int, from supply, after *download) (*blob.Blob, *download, error) {
	stored := f.Stored(f.File, index) // which may read the disk, and so goes first
	f.mu.Lock()
	defer f.mu.Unlock()
	if d := f.downloads[index]; d != nil {
		if d.supply.origin == nil {
			d.supply = from
		}
		return d.blob, d, nil
	}
	if !complete(stored) {
		stored = f.Stored(f.File, index)
	}
	if complete(stored) {
		return stored, nil, nil
	}

	w, err := f.blobs.Create(f.PieceID(index), f.PieceLabel(index), f.PieceLength(index), f.retention(index))
	if err != nil {
		return nil, nil, err
	}
	d := &download{file: f, index: index, blob: w.Blob(), w: w, supply: from, placed: make(chan struct{}), interrupt: func() {}}
	d.ctx, d.cancel = context.WithCancel(f.lifetime)
	f.downloads[index] = d
	f.background(func() { d.fetch(after) })
	if !f.watched {
		f.watched = true
		f.background(f.watch)
	}
	return d.blob, d, nil
}

func complete(b *blob.Blob) (whole bool) {
	if b != nil {
		_, whole = b.Progress()
	}
	return whole
}

// ask puts a question to the file's tracker. It cannot be called off, lest a claim be lost on its way.
func (f *file) ask(q peer.FindPiece) *peer.FindPieceReply {
	f.mu.Lock()
	q.File, q.Slow = f.File, f.slow
	f.mu.Unlock()
	q.Speed = f.speed()
	timeout := f.timeout()
	if q.Fetching {
		timeout = 0 // a response is waiting
	}
	reply, home := askTracker(f, f.finds, f.trackers.answerFind, &q, timeout)
	if farSlower(reply.Peak, q.Speed.Peak, f.AmpleRate) {
		f.slowHomes.Add(home, time.Now())
	}
	return reply
}

// askTracker passes over slow homes, and those that have failed this file, since a full link delays every answer.
// If no home answers, or the file is private, this node is its own tracker.
func askTracker[R peer.Reply, Q peer.Question[R]](f *file, homes *route.HomeService[Q, R], own func(context.Context, peer.Asker, Q) R, q Q, timeout time.Duration) (R, dht.ID) {
	ctx, self := f.lifetime, peer.Asker{ID: f.router.Self().ID}
	if f.Private {
		return own(ctx, self, q), self.ID
	}
	f.mu.Lock()
	walk := route.Walk{Avoid: slices.Clone(f.failedHomes), Timeout: timeout}
	f.mu.Unlock()
	for _, id := range f.slowHomes.Keys() {
		if since, _ := f.slowHomes.Peek(id); time.Since(since) < peakTerm {
			walk.Avoid = append(walk.Avoid, id)
		}
	}
	known := len(walk.Avoid)
	reply, home, err := homes.AskOn(ctx, &walk, q)
	f.mu.Lock()
	f.failedHomes = slices.Compact(slices.Sorted(slices.Values(slices.Concat(f.failedHomes, walk.Avoid[known:]))))
	if f.mu.Unlock(); err != nil {
		return own(ctx, self, q), self.ID
	}
	return reply, home.ID
}

var (
	errNotHeld  = errors.New("the node does not hold the piece")
	errNoSource = errors.New("no node has the piece")
	errStalled  = errors.New("no byte of the file came within the origin timeout")
)

var copyBuffers = sync.Pool{New: func() any { return new([64 << 10]byte) }}

// copyPiece passes length bytes of src to write.
func copyPiece(src io.Reader, length int64, write func([]byte) error) error {
	buffer, _ := copyBuffers.Get().(*[64 << 10]byte)
	defer copyBuffers.Put(buffer)
	for length > 0 {
		n, err := src.Read(buffer[:min(length, int64(len(buffer)))])
		if length -= int64(n); errors.Is(err, io.EOF) {
			if err = nil; length > 0 {
				err = io.ErrUnexpectedEOF
			}
		}
		if err := errors.Join(write(buffer[:n]), err); err != nil {
			return err
		}
	}
	return nil
}
