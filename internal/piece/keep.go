package piece

import (
	"context"
	"encoding/binary"
	"sync"
	"time"

	"golang.org/x/sync/semaphore"

	"github.com/pcache/pcache/internal/blob"
	"github.com/pcache/pcache/internal/dht"
	"github.com/pcache/pcache/internal/entry"
	"github.com/pcache/pcache/internal/peer"
	"github.com/pcache/pcache/internal/placement"
	"github.com/pcache/pcache/internal/route"
	"github.com/pcache/pcache/internal/timing"
)

// This file is where pieces stay. The node that fetches one hands it to its keeper. All other copies are spare.

const (
	// keeperTries is how many nodes are offered a piece before its fetcher keeps it.
	keeperTries = 3
	// perKeeper is how many pieces a node hands to one keeper at once.
	perKeeper = 2
)

func (f *file) keepers(index int) []dht.Contact {
	return placement.Contacts(f.router.Roster().Keepers(binary.BigEndian.Uint64(f.Body[8:]), index, keeperTries))
}

func (f *file) retention(index int) blob.Retention {
	switch {
	case f.Private:
		return blob.Exclusive
	case f.keepers(index)[0].ID == f.router.Self().ID:
		return blob.Primary
	}
	return blob.Spare
}

// handOver has a piece from the origin kept, in the background.
func (f *file) handOver(index int, b *blob.Blob) {
	if b.Retention() != blob.Spare {
		return
	}
	f.backlog.add(1)
	f.background(func() {
		defer f.backlog.add(-1)
		for _, keeper := range f.keepers(index) {
			if keeper.ID == f.router.Self().ID || f.lifetime.Err() != nil {
				break
			}
			if f.offer(keeper, index) {
				f.dropLater(b)
				return
			}
		}
		b.SetRetention(blob.Primary)
	})
}

func (f *file) offer(keeper dht.Contact, index int) (taken bool) {
	places := f.backlog.placesAt(keeper.ID)
	if places.Acquire(f.lifetime, 1) != nil {
		return false
	}
	defer places.Release(1)
	if f.router.Avoided(keeper.ID) {
		return false
	}
	reply, err := route.Ask(f.lifetime, f.router, keeper, &peer.KeepPiece{File: f.File, Index: index, Peak: f.speed().Peak}, timing.ControlAnswer)
	return err == nil && reply.Taken
}

func (s *Swarm) answerKeep(ctx context.Context, _ peer.Asker, q *peer.KeepPiece) *peer.OfferReply {
	if !q.File.Valid(q.Index) || s.blobs.Room() < minRoom || !s.router.Roster().Holds() || farSlower(s.provedPeak(), q.Peak, s.AmpleRate) {
		return &peer.OfferReply{}
	}
	f := s.use(q.File)
	defer f.release()
	b, d, err := f.want(q.Index, supply{}, nil)
	if d != nil {
		d.awaited.Add(1)
		defer d.awaited.Add(-1)
	}
	if err == nil {
		b.SetRetention(blob.Primary)
		err = b.Wait(ctx)
	}
	return &peer.OfferReply{Taken: err == nil}
}

// HandingOver reports whether a piece that this node has fetched has yet to reach its keeper.
func (s *Swarm) HandingOver() bool {
	s.backlog.mu.Lock()
	defer s.backlog.mu.Unlock()
	return s.backlog.pieces > 0
}

// dropLater lets go of a spare piece on a node that keeps no local copies. Others may have been sent here for it.
func (s *Swarm) dropLater(b *blob.Blob) {
	if !s.Holdings.KeepLocal {
		time.AfterFunc(timing.Crowd, func() { s.blobs.DropSpare(b.ID) })
	}
}

// backlog is the pieces that wait for their keepers. They are spare meanwhile, so there may be only as many as the store is sure to keep.
type backlog struct {
	limit int

	mu      sync.Mutex
	pieces  int
	shrunk  chan struct{}
	keepers map[dht.ID]*semaphore.Weighted
}

func newBacklog(room int64) *backlog {
	limit := max(int(room/blob.SpareDivisor/entry.PieceSize), readAhead)
	return &backlog{limit: limit, shrunk: make(chan struct{}), keepers: map[dht.ID]*semaphore.Weighted{}}
}

func (b *backlog) add(pieces int) {
	b.mu.Lock()
	defer b.mu.Unlock()
	if b.pieces += pieces; pieces < 0 {
		close(b.shrunk)
		b.shrunk = make(chan struct{})
	}
	if b.pieces == 0 {
		clear(b.keepers)
	}
}

func (b *backlog) placesAt(keeper dht.ID) *semaphore.Weighted {
	b.mu.Lock()
	defer b.mu.Unlock()
	if b.keepers[keeper] == nil {
		b.keepers[keeper] = semaphore.NewWeighted(perKeeper)
	}
	return b.keepers[keeper]
}

// await holds a run back while the backlog is full, but never so long that a slow keeper would set its pace.
func (b *backlog) await(ctx context.Context) {
	b.mu.Lock()
	full, shrunk := b.pieces >= b.limit, b.shrunk
	b.mu.Unlock()
	if full {
		select {
		case <-shrunk:
		case <-ctx.Done():
		case <-time.After(time.Second * entry.PieceSize / defaultAmpleRate):
		}
	}
}
