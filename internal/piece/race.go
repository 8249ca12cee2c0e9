package piece

import (
	"context"
	"io"
	"slices"
	"sync/atomic"
	"time"

	"github.com/pcache/pcache/internal/dht"
	"github.com/pcache/pcache/internal/entry"
	"github.com/pcache/pcache/internal/httpcache"
	"github.com/pcache/pcache/internal/metrics"
	"github.com/pcache/pcache/internal/peer"
	"github.com/pcache/pcache/internal/timing"
)

// This file keeps a slow source from holding a reader up. A second source is asked for the rest
// of the same piece, and replaces the first if it is twice as fast. Rates are in bytes a second.

const (
	defaultAmpleRate = 8 << 20
	// This node's own connection to the origin is raced below trickleRate, or once it has lost most of its best rate.
	trickleRate = 256 << 10
	// A piece that has got less than stallBytes within timing.Stall is stalled.
	stallBytes = 32 << 10
	// minRace is the fewest bytes that show a source's rate.
	minRace = 256 << 10
)

// watcher follows a file's downloads.
type watcher struct {
	*file
	// own and all hold the bytes of this file and of every file at the last ticks, the latest first.
	own, all [3]int64
	start    int64
	ticks    int
	best     int64
	// movedAt is when a byte last came, and readAt when the file last had a reader.
	movedAt, readAt time.Time
	// marks holds what each piece had when it last made headway.
	marks map[int]mark

	// After a race that was lost at lostRate, the next waits for pause, unless things get worse.
	lostAt   time.Time
	lostRate int64
	pause    time.Duration
}

type mark struct {
	have int64
	at   time.Time
}

// watch returns once the file has no download.
func (f *file) watch() {
	w := &watcher{file: f, start: f.received.Load(), movedAt: time.Now(), readAt: time.Now()}
	for {
		select {
		case <-f.lifetime.Done():
		case <-time.After(timing.RateWindow / 2):
		}
		downloads := w.active()
		if len(downloads) == 0 {
			return
		}
		rate := w.measure(downloads)
		for _, d := range downloads {
			if time.Since(w.movedAt) > f.Origins.Timeout() || f.lifetime.Err() != nil {
				d.fail(errStalled)
			} else if w.unwanted(d) {
				d.fail(errNoSource)
			}
		}
		if d, lag := w.laggard(downloads, rate); d != nil {
			w.overtake(d, lag)
		}
	}
}

// unwanted reports whether nobody has been reading the file here for a while, and no other node waits for the piece.
func (w *watcher) unwanted(d *download) bool {
	readers, _ := d.blob.Readers()
	w.mu.Lock()
	defer w.mu.Unlock()
	if w.readers > 0 {
		w.readAt = time.Now()
	}
	return time.Since(w.readAt) > timing.RateWindow && readers == 0 && d.awaited.Load() == 0 && d.source.ID != ""
}

// active returns the downloads in order. If there are none, the watch has ended.
func (w *watcher) active() (downloads []*download) {
	w.mu.Lock()
	defer w.mu.Unlock()
	for _, d := range w.downloads {
		downloads = append(downloads, d)
	}
	w.watched = len(downloads) > 0
	slices.SortFunc(downloads, func(a, b *download) int { return a.index - b.index })
	return downloads
}

// measure returns the file's rate, or zero until bytes have been coming for a whole window.
func (w *watcher) measure(downloads []*download) (rate int64) {
	now, marks := time.Now(), make(map[int]mark, len(downloads))
	for _, d := range downloads {
		// Only the wait of a reader counts, as a run brings its pieces one by one.
		if last, known := w.marks[d.index]; known && d.awaited.Load() > 0 && d.have.Load() >= last.have && d.have.Load()-last.have < stallBytes {
			marks[d.index] = last
		} else {
			marks[d.index] = mark{d.have.Load(), now}
		}
	}
	w.marks, w.own, w.all = marks, [...]int64{w.received.Load(), w.own[0], w.own[1]}, [...]int64{w.allReceived.Load(), w.all[0], w.all[1]}
	if w.ticks++; w.own[0] > w.own[1] {
		w.movedAt = now
	}
	if w.ticks >= len(w.own) && w.own[2] > w.start {
		all := rateOf(w.all[0]-w.all[2], timing.RateWindow)
		if rate = rateOf(w.own[0]-w.own[2], timing.RateWindow); all < w.AmpleRate {
			rate = all // the other files may be what fills the link
		}
		rate, w.best = max(rate, 1), max(w.best, rate)
		w.noteRate(all)
	}
	if rate > 2*w.lostRate {
		w.pause = 0
	}
	return rate
}

// laggard returns the first piece that a reader waits too long for, if any.
func (w *watcher) laggard(downloads []*download, rate int64) (*download, peer.Lag) {
	w.mu.Lock()
	defer w.mu.Unlock()
	for _, d := range downloads {
		if w.readers == 0 && d.run == nil {
			continue
		}
		lag := peer.Lag{Source: d.source.ID, Rate: rate, Stalled: time.Since(w.marks[d.index].at) >= timing.Stall}
		slow := rate > 0 && rate < w.AmpleRate && w.PieceLength(d.index)-d.have.Load() >= minRace
		if d.run != nil {
			lag.Source, slow = w.router.Self().ID, slow && rate > stallBytes && rate < max(trickleRate, w.best/8)
		} else if d.source.ID == "" {
			continue
		}
		// The origin is only worth a try if waiting would cost over a second more.
		left := max(w.Offset(d.supply.until)-w.Offset(d.index), entry.PieceSize) - d.have.Load()
		if lag.Stalled {
			lag.Rate = 0
		} else if !slow || left < rate {
			continue
		}
		if d.awaited.Load() > 0 && (time.Since(w.lostAt) >= w.pause || lag.Rate < w.lostRate/2 || lag.Stalled && time.Since(w.lostAt) >= timing.Stall) {
			return d, lag
		}
	}
	return nil, peer.Lag{}
}

// overtake races a lagging download, and changes its file's source if the racer wins.
func (w *watcher) overtake(d *download, lag peer.Lag) {
	w.mu.Lock()
	from := d.supply
	w.mu.Unlock()
	q := peer.FindPiece{Index: d.index, Until: from.until, Failed: d.lost, Lag: &lag}
	reply, won := w.ask(q), false
	if holder := w.contact(reply.Holder); holder != nil {
		d.lost = append(d.lost, holder.ID)
		won = d.race(lag.Rate, metrics.FromPeer, func(ctx context.Context, offset int64) (io.ReadCloser, error) { return d.openAt(ctx, *holder, offset) })
	} else if reply.Trial && from.origin != nil {
		won = d.race(lag.Rate, metrics.FromOrigin, func(ctx context.Context, offset int64) (io.ReadCloser, error) {
			return d.openOrigin(ctx, from.origin, offset)
		})
		lag.Overtaken = won
	}
	w.Log.Debug("a source lags", "piece", d.index, "rate", lag.Rate, "stalled", lag.Stalled, "peer", reply.Holder != nil, "origin", reply.Trial, "overtaken", won)
	if reply.Holder == nil && !reply.Trial {
		w.lostAt, w.lostRate, w.pause = time.Now(), lag.Rate, min(max(2*w.pause, timing.RateWindow/2), timing.Stall)
		return
	}
	w.ticks = 0 // a race distorts the rate
	if !won {
		w.lostAt, w.lostRate, w.pause = time.Now(), lag.Rate, min(max(2*w.pause, timing.RateWindow), timing.Abandon)
		return
	}
	w.pause = 0
	w.leave(lag.Source, d.index, func() {
		if lag.Overtaken {
			w.handOver(d.index, d.blob)
			w.findSource(q, from.origin, nil)
		}
	})
}

// leave stops using a source that was overtaken at a piece. Its other downloads look for a new one once regroup has run.
func (f *file) leave(source dht.ID, index int, regroup func()) {
	const maxSlow = 8
	f.mu.Lock()
	if source != f.router.Self().ID {
		f.slow = append(slices.Clone(f.slow[max(len(f.slow)-maxSlow+1, 0):]), source)
	}
	var overtaken []*run
	for r := range f.runs {
		if r.covers(index) {
			overtaken = append(overtaken, r)
		}
	}
	f.mu.Unlock()
	regroup()
	for _, r := range overtaken {
		f.cutRun(r, index, nil)
	}
	f.mu.Lock()
	defer f.mu.Unlock()
	for _, d := range f.downloads {
		if d.source.ID == source && source != "" {
			d.interrupt()
		}
	}
}

// race reads the rest of the piece from a second source. It reports whether that completed it at twice the rate of the first.
func (d *download) race(rate int64, from metrics.PieceSource, open func(context.Context, int64) (io.ReadCloser, error)) bool {
	ctx, cancel := context.WithCancel(d.ctx)
	defer cancel()
	offset, giveUp := d.have.Load(), time.AfterFunc(timing.Claim, cancel)
	src, err := open(ctx, offset)
	if giveUp.Stop(); err != nil {
		return false
	}
	defer src.Close()
	var got atomic.Int64
	began := time.Now()
	done := make(chan error, 1)
	go func() { done <- d.copyFrom(src, offset, from, &got) }()
	for last := int64(0); ; last = got.Load() {
		select {
		case err := <-done:
			achieved := rateOf(got.Load(), time.Since(began))
			if err == nil && got.Load() >= minRace {
				d.file.noteRate(achieved)
			}
			return err == nil && achieved >= 2*rate
		case <-time.After(timing.RateWindow):
			if rateOf(got.Load()-last, timing.RateWindow) < max(2*rate, stallBytes) {
				return false
			}
		}
	}
}

// openOrigin asks the origin for the rest of the piece.
func (d *download) openOrigin(ctx context.Context, origin *Origin, offset int64) (io.ReadCloser, error) {
	rest := httpcache.Range{Start: d.file.Offset(d.index) + offset, Length: d.file.PieceLength(d.index) - offset}
	span, err := origin.Open(ctx, rest)
	if err != nil {
		return nil, err
	}
	if span.Start != rest.Start {
		span.Close()
		return nil, errNotHeld // it ignores ranges
	}
	return span.Body, nil
}
