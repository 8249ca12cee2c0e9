package piece

import (
	"context"
	"sync/atomic"
	"time"

	"github.com/pcache/pcache/internal/blob"
	"github.com/pcache/pcache/internal/dht"
	"github.com/pcache/pcache/internal/peer"
	"github.com/pcache/pcache/internal/timing"
)

// answerRead sends a piece that this node has, is getting, or is about to get.
func (s *Swarm) answerRead(ctx context.Context, q *peer.ReadPiece, r *peer.Responder) {
	if !q.File.Valid(q.Index) || q.Offset < 0 {
		r.Send(&peer.Header{})
		return
	}
	f := s.use(q.File)
	defer f.release()
	u, err := &upload{ctx: ctx, file: f, to: r.Asker.ID, index: q.Index, blob: f.promised(q.Index), done: make(chan struct{})}, errNotHeld
	if u.blob != nil {
		u.blob.Touch()
		u.body, err = u.blob.Open(ctx)
	}
	if err != nil {
		r.Send(&peer.Header{})
		return
	}
	u.begin(q.Offset)
	defer u.end()
	reply := &peer.ReadPieceReply{Complete: u.body.Complete()}
	r.SendBody(ctx, reply, u, peer.Upload{Arriving: !reply.Complete})
}

// upload is a piece on its way to a peer. A peer's earlier pieces go first. Were they sent side
// by side, they would all end at once, and the link would be idle until it had asked for the next.
type upload struct {
	ctx    context.Context
	file   *file
	to     dht.ID
	index  int
	blob   *blob.Blob
	body   *blob.Reader
	offset atomic.Int64
	done   chan struct{}
}

func (u *upload) begin(offset int64) {
	u.body.MoveTo(offset)
	u.offset.Store(offset)
	u.file.mu.Lock()
	defer u.file.mu.Unlock()
	u.file.uploads[u] = struct{}{}
}

func (u *upload) end() {
	_ = u.body.Close()
	u.file.sentAt.Add(u.file.Key, time.Now())
	u.file.mu.Lock()
	defer u.file.mu.Unlock()
	delete(u.file.uploads, u)
	close(u.done)
}

func (u *upload) Next(limit int) ([]byte, error) {
	if err := u.body.Prepare(); err != nil {
		return nil, err
	}
	// The wait is short, so that a reader who needs only this piece is slowed and never stalled.
	if earlier := u.earlier(); earlier != nil {
		select {
		case <-earlier.done:
		case <-u.ctx.Done():
		case <-time.After(timing.RateWindow):
		}
	}
	next, err := u.body.Next(limit)
	u.offset.Add(int64(len(next)))
	return next, err
}

// earlier returns the last upload before this one, to the same peer, that has bytes to send.
func (u *upload) earlier() (last *upload) {
	u.file.mu.Lock()
	defer u.file.mu.Unlock()
	for other := range u.file.uploads {
		if other.to != u.to || other.index >= u.index || last != nil && other.index < last.index {
			continue
		}
		if arrived, _ := other.blob.Progress(); arrived-1 > other.offset.Load() { // the last byte is held back
			last = other
		}
	}
	return last
}

// promised returns a piece for a peer, or nil. The tracker may name this node before its own claim
// has arrived, or a little before its own reader wants the piece.
func (f *file) promised(index int) *blob.Blob {
	const tries, pause = 40, 5 * time.Millisecond
	for range tries {
		asking := f.asking.Load() > 0
		if b := f.Stored(f.File, index); b != nil {
			return b
		}
		if from, soon := f.wantedSoon(index); soon || f.runOver(index) != nil {
			b, _, _ := f.want(index, from, nil)
			return b
		}
		if !asking {
			break
		}
		time.Sleep(pause)
	}
	return nil
}

// wantedSoon reports whether a reader here is about to want a piece.
func (f *file) wantedSoon(index int) (supply, bool) {
	f.mu.Lock()
	defer f.mu.Unlock()
	for before := index - readAhead; before < index && f.readers > 0; before++ {
		if d := f.downloads[before]; d != nil && index < d.supply.until {
			return d.supply, true
		}
	}
	return supply{}, false
}
