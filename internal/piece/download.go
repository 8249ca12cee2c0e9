package piece

import (
	"bytes"
	"context"
	"io"
	"sync"
	"sync/atomic"
	"time"

	"github.com/pcache/pcache/internal/blob"
	"github.com/pcache/pcache/internal/dht"
	"github.com/pcache/pcache/internal/metrics"
	"github.com/pcache/pcache/internal/peer"
	"github.com/pcache/pcache/internal/route"
	"github.com/pcache/pcache/internal/timing"
)

// download is one piece on its way into the store. Several sources may write to it at once, as they have the same bytes.
type download struct {
	file  *file
	index int
	blob  *blob.Blob
	// ctx ends once the piece is complete or given up.
	ctx    context.Context
	cancel context.CancelFunc
	// placed closes once the download has its first source.
	placed chan struct{}
	// awaited counts the readers, runs and hand-overs that are at this piece.
	awaited atomic.Int32
	have    atomic.Int64

	// lost holds the nodes that have been raced for it. It belongs to the watcher.
	lost []dht.ID

	writing sync.Mutex
	w       *blob.Writer // nil once it has ended

	// The rest belongs to file.mu.
	supply supply
	// source is the peer that it is read from, or else run brings it. interrupt makes it look for another source.
	source    dht.Contact
	run       *run
	interrupt func()
	// fromPeer says that a peer has been its source.
	fromPeer bool
}

// supply is a reader's way to the origin, and the piece before which it stops reading. The zero value has no way.
type supply struct {
	origin *Origin
	until  int
}

// fetch tries sources until the piece is complete.
func (d *download) fetch(after *download) {
	f := d.file
	if after != nil {
		<-after.placed
	}
	placed := sync.OnceFunc(func() { close(d.placed) })
	defer placed()
	var failed []dht.ID
	for range route.MaxSteps {
		attempt, from := d.newAttempt()
		if attempt.Err() != nil {
			break
		}
		if d.joinRun(nearRun) {
			placed()
			<-attempt.Done()
			continue
		}
		holder, claimed := f.findSource(peer.FindPiece{Index: d.index, Until: from.until, Failed: failed}, from.origin, nil)
		placed()
		switch {
		case claimed || attempt.Err() != nil:
		case holder == nil:
			d.fail(errNoSource)
		case holder.ID == f.router.Self().ID && d.joinRun(f.Pieces()):
			<-attempt.Done()
		case holder.ID == f.router.Self().ID || f.router.Avoided(holder.ID) || d.readFrom(attempt, *holder) != nil && attempt.Err() == nil:
			failed = append(failed, holder.ID)
		}
	}
	d.fail(errNoSource) // unless it is complete
}

func (d *download) newAttempt() (context.Context, supply) {
	d.file.mu.Lock()
	defer d.file.mu.Unlock()
	d.interrupt()
	attempt, interrupt := context.WithCancel(d.ctx)
	d.interrupt, d.source, d.run = interrupt, dht.Contact{}, nil
	if d.file.readers == 0 {
		return attempt, supply{}
	}
	return attempt, d.supply
}

// joinRun leaves the download to a run of this node that is within so many pieces of it.
func (d *download) joinRun(within int) bool {
	d.file.mu.Lock()
	defer d.file.mu.Unlock()
	for r := range d.file.runs {
		if r.covers(d.index) && d.index-r.Next <= within {
			d.run = r
		}
	}
	return d.run != nil
}

// findSource asks the tracker. It returns the holder that is named, or starts the run that is granted.
func (f *file) findSource(q peer.FindPiece, origin *Origin, open Spans) (holder *dht.Contact, claimed bool) {
	f.asking.Add(1)
	defer f.asking.Add(-1)
	reply := f.ask(q)
	f.Log.Debug("asked for a piece", "file", f.Key.Prefix(), "piece", q.Index, "failed", len(q.Failed), "holder", reply.Holder, "run", reply.Run)
	if r := reply.Run; r != nil && origin != nil && r.Next >= q.Index && r.Next < r.Until && r.Until <= f.Pieces() {
		f.startRun(*r, origin, open)
		return nil, true
	}
	return f.contact(reply.Holder), false
}

func (f *file) contact(named *peer.Contact) *dht.Contact {
	if named == nil {
		return nil
	} else if self := f.router.Self(); named.ID == self.ID {
		return &self
	}
	node, err := named.Check()
	if err != nil {
		return nil
	}
	return &node
}

func (d *download) readFrom(ctx context.Context, holder dht.Contact) error {
	d.file.mu.Lock()
	d.source, d.fromPeer = holder, true
	d.file.mu.Unlock()
	offset, began := d.have.Load(), time.Now()
	src, err := d.openAt(ctx, holder, offset)
	if err != nil {
		return err
	}
	defer src.Close()
	defer context.AfterFunc(ctx, func() { _ = src.Close() })()
	if err = d.copyFrom(src, offset, metrics.FromPeer, nil); err == nil && offset == 0 {
		d.file.noteRate(rateOf(d.have.Load(), time.Since(began)))
	}
	return err
}

// openAt has a peer send the piece from an offset.
func (d *download) openAt(ctx context.Context, holder dht.Contact, offset int64) (io.ReadCloser, error) {
	f := d.file
	reply, err := route.Ask(ctx, f.router, holder, &peer.ReadPiece{File: f.File, Index: d.index, Offset: offset}, f.timeout())
	if err != nil {
		return nil, err
	} else if reply.Call == nil {
		return nil, errNotHeld
	}
	if reply.Complete {
		tested := time.AfterFunc(2*timing.RateWindow, f.noteLinkTested) // by when the peak shows it
		context.AfterFunc(ctx, func() { tested.Stop() })
	}
	return &exactly{reply.Call, f.PieceLength(d.index) - offset}, nil
}

// exactly reads a peer's body together with its end. That frees the stream for the next piece.
type exactly struct {
	io.ReadCloser
	left int64
}

func (e *exactly) Read(p []byte) (int, error) {
	n, err := e.ReadCloser.Read(p)
	if e.left -= int64(n); e.left == 0 && err == nil {
		if _, err = e.ReadCloser.Read(make([]byte, 1)); err != io.EOF {
			return 0, io.ErrUnexpectedEOF
		}
	}
	return n, err
}

// copyFrom writes the rest of the piece from src, which is at offset. It adds the bytes to count, if that is set.
func (d *download) copyFrom(src io.Reader, offset int64, from metrics.PieceSource, count *atomic.Int64) error {
	return copyPiece(src, d.file.PieceLength(d.index)-offset, func(p []byte) error {
		if count != nil {
			count.Add(int64(len(p)))
		}
		offset += int64(len(p))
		return d.write(p, offset, from)
	})
}

// write takes the bytes that end at end, but for those that another source has brought.
func (d *download) write(p []byte, end int64, from metrics.PieceSource) error {
	d.writing.Lock()
	defer d.writing.Unlock()
	news := end - d.have.Load()
	if d.w == nil || news <= 0 {
		return d.blob.Err()
	}
	_, err := d.w.ReadFrom(bytes.NewReader(p[int64(len(p))-news:]))
	if err != nil {
		d.abort(err)
		return err
	}
	d.file.received.Add(news)
	d.file.allReceived.Add(news)
	d.file.Holdings.Metrics.PieceBytes[from].Add(float64(news))
	if d.have.Store(end); end == d.file.PieceLength(d.index) {
		err = d.w.Commit()
		if d.end(); from == metrics.FromPeer {
			d.file.dropLater(d.blob)
		}
	}
	return err
}

// fail gives up the piece, unless it is complete.
func (d *download) fail(cause error) {
	d.writing.Lock()
	defer d.writing.Unlock()
	if d.w != nil {
		d.abort(cause)
	}
}

// abort needs d.writing.
func (d *download) abort(cause error) {
	w := d.w
	d.end() // first, so that a reader who hears of the failure can begin anew
	w.Abort(cause)
}

// end needs d.writing.
func (d *download) end() {
	d.w = nil
	d.cancel()
	d.file.mu.Lock()
	defer d.file.mu.Unlock()
	delete(d.file.downloads, d.index)
}
