package piece

import (
	"context"
	"errors"
	"sync/atomic"
	"time"

	"github.com/pcache/pcache/internal/metrics"
	"github.com/pcache/pcache/internal/peer"
	"github.com/pcache/pcache/internal/timing"
)

// run is this node's fetch of consecutive pieces from the origin.
type run struct {
	peer.Run // guarded by file.mu
	stop     context.CancelFunc
	advanced chan struct{}
	began    time.Time
	bytes    atomic.Int64
}

// covers needs file.mu.
func (r *run) covers(index int) bool { return r.Next <= index && index < r.Until }

func (f *file) runOver(index int) *run {
	f.mu.Lock()
	defer f.mu.Unlock()
	for r := range f.runs {
		if r.covers(index) {
			return r
		}
	}
	return nil
}

// startRun fetches what the tracker has granted. open holds the responses that are here already.
func (f *file) startRun(granted peer.Run, origin *Origin, open Spans) {
	ctx, stop := context.WithCancel(f.lifetime)
	r := &run{Run: granted, stop: stop, advanced: make(chan struct{}, 1), began: time.Now()}
	origin.asked.Store(true)
	f.mu.Lock()
	f.runs[r] = struct{}{}
	// What has come of the first piece need not come again.
	var have int64
	if d := f.downloads[r.Next]; d != nil && open == nil {
		have = min(d.have.Load(), f.PieceLength(r.Next)-1)
	}
	for index, d := range f.downloads {
		if r.covers(index) && d.source.ID != "" {
			d.interrupt()
		}
	}
	f.mu.Unlock()
	f.background(func() { f.report(ctx, r) })
	f.background(func() {
		defer stop()
		src := newOriginStream(ctx, f, origin, f.Offset(granted.Next)+have, f.Offset(granted.Until), open)
		defer src.close()
		err := f.fetchRun(ctx, r, src, supply{origin, granted.Until})
		if ctx.Err() != nil {
			err = nil
		}
		f.cutRun(r, 0, err)
	})
}

func (f *file) fetchRun(ctx context.Context, r *run, src *originStream, from supply) error {
	for index := r.Next; f.advance(r, index); index++ {
		f.backlog.await(ctx)
		b, d, err := f.want(index, from, nil)
		switch offset := src.offset - f.Offset(index); {
		case err != nil:
		case d != nil && d.have.Load() < offset: // it has failed and begun anew since
			return nil
		case d == nil:
			err = copyPiece(src, f.PieceLength(index)-offset, func([]byte) error { return nil })
		default:
			d.awaited.Add(1) // others may be waiting for it, so it is watched even with no reader here
			err = d.copyFrom(src, offset, metrics.FromOrigin, &r.bytes)
			d.awaited.Add(-1)
		}
		if err != nil {
			return err
		}
		f.handOver(index, b)
	}
	return nil
}

// advance moves a run to a piece, and reports whether it is to fetch that.
func (f *file) advance(r *run, index int) bool {
	f.mu.Lock()
	defer f.mu.Unlock()
	if index > r.Next {
		select {
		case r.advanced <- struct{}{}:
		default:
		}
	}
	r.Next = index
	return index < r.Until
}

// cutRun makes a run stop before a piece. The downloads that it leaves fail with cause, or look for another source if that is nil.
func (f *file) cutRun(r *run, until int, cause error) {
	var failing []*download
	f.mu.Lock()
	for index, d := range f.downloads {
		switch {
		case index < until || d.run != r && !r.covers(index):
		case cause != nil && d.source.ID == "":
			failing = append(failing, d)
		case d.run == r:
			d.interrupt()
		}
	}
	if r.Until = max(min(r.Until, until), r.Next); r.Until == r.Next {
		delete(f.runs, r)
		defer r.stop()
	}
	f.mu.Unlock()
	for _, d := range failing {
		d.fail(cause)
	}
	if cause != nil && !errors.Is(cause, context.Canceled) {
		f.Log.Debug("a fetch of pieces failed", "error", cause)
	}
}

// report keeps the tracker up to date, and stops the run where the tracker says.
func (f *file) report(ctx context.Context, r *run) {
	ticker := time.NewTicker(timing.RunReport)
	defer ticker.Stop()
	for last := false; !last; {
		select {
		case <-ctx.Done():
			last = true
		case <-r.advanced:
		case <-ticker.C:
		}
		f.mu.Lock()
		q := &peer.Progress{File: f.File, Run: r.Run, Read: f.readers > 0}
		f.mu.Unlock()
		if q.Speed, q.Rate = f.speed(), rateOf(r.bytes.Load(), time.Since(r.began)); last {
			q.Run.Until = q.Run.Next
		}
		if reply, _ := askTracker(f, f.reports, f.trackers.answerProgress, q, f.timeout()); reply.Until < q.Run.Until {
			f.cutRun(r, reply.Until, nil)
		}
	}
}

func rateOf(bytes int64, elapsed time.Duration) int64 {
	return int64(float64(bytes) / max(elapsed, time.Millisecond).Seconds())
}
