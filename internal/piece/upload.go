package piece

import (
	"context"
	"time"

	"github.com/pcache/pcache/internal/blob"
	"github.com/pcache/pcache/internal/peer"
)

// answerRead sends a piece that this node has, is getting, or is about to get.
func (s *Swarm) answerRead(ctx context.Context, q *peer.ReadPiece, r *peer.Responder) {
	if !q.File.Valid(q.Index) || q.Offset < 0 {
		r.Send(&peer.Header{})
		return
	}
	f := s.use(q.File)
	defer f.release()
	b := f.promised(q.Index)
	if b == nil {
		r.Send(&peer.Header{})
		return
	}
	body, err := b.Open(ctx)
	if err != nil {
		r.Send(&peer.Header{})
		return
	}
	defer body.Close()
	b.Touch()
	body.MoveTo(q.Offset)
	reply := &peer.ReadPieceReply{Complete: body.Complete()}
	r.SendBody(ctx, reply, body, peer.Upload{Arriving: !reply.Complete})
	s.sentAt.Add(q.File.Key, time.Now())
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
