package scenario

import (
	"time"

	"github.com/pcache/pcache/internal/entry"
	"github.com/pcache/pcache/internal/keyspace"
	"github.com/pcache/pcache/internal/piece"
)

// inPieces ends within its third piece.
const inPieces = piece.MinFileSize + 300_000

// wantCopies allows for a trial of the origin, and for what was on its way when a fetcher failed.
func (w *world) wantCopies(r *resource, extraPieces int64) {
	if sent := r.sent.Load(); sent > int64(r.size)+extraPieces*entry.PieceSize {
		w.Errorf("the origin sent %d bytes of %s, which has %d", sent, r.url, r.size)
	}
}

// evictPiece drops some piece of a resource, if the node has its entry.
func (m *member) evictPiece(r *resource) {
	core := m.process.Load().core
	if e := core.Holdings.Newest(keyspace.Of(r.url)); e != nil && e.InPieces {
		file := core.Pieces.FileOf(e.Head)
		core.Holdings.Entries.Blobs.Drop(file.PieceID(m.world.random.IntN(file.Pieces())))
	}
}

func crowdInPieces(w *world) {
	r := w.publish(&resource{size: inPieces, maxAge: time.Hour, think: w.upTo(time.Second), transfer: w.upTo(500 * time.Millisecond)})
	w.askAll(request{resource: r})
	w.wantFetches(r, 1)
	time.Sleep(15 * time.Second) // after which only the keepers may have it
	request{resource: r, through: w.anyMember(), offset: w.random.IntN(r.size - 1000), length: 1000}.get()
	w.wantFetches(r, 1)
}

// Only the rest is fetched again.
func fetcherOfPiecesFails(w *world) {
	r := w.publish(&resource{size: 2 * inPieces, maxAge: time.Hour, transfer: time.Second})
	order := w.random.Perm(len(w.members))
	for _, i := range order[:3] {
		request{resource: r, through: w.members[i], within: 3 * time.Second}.start()
		time.Sleep(100 * time.Millisecond)
	}
	time.Sleep(300*time.Millisecond + w.upTo(300*time.Millisecond))
	w.members[order[0]].stop()
	w.clients.Wait()
	w.wantCopies(r, 2) // a piece that nobody had read yet, and the start of the next
}

func stormOfPieces(w *world) {
	r := w.publish(&resource{size: inPieces, maxAge: pick(w, 2*time.Second, time.Hour), think: w.upTo(300 * time.Millisecond), transfer: w.upTo(time.Second)})
	w.storm([]*resource{r}, 50, 50)
}
