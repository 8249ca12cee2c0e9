package peer

import (
	"sync"
	"time"

	"github.com/pcache/pcache/internal/dht"
	"github.com/pcache/pcache/internal/timing"
)

// silenceSlices is in how many steps a silence is counted.
const silenceSlices = 8

// silenceWatch ends a read once the peer has been silent for long enough.
//
// It counts the slices of time in which the whole connection was quiet. So
// neither a stall of this process, which passes as one slice, nor another
// stream's body ahead of the answer is blamed on the peer.
type silenceWatch struct {
	stream dht.Stream

	mu              sync.Mutex
	timer           *time.Timer
	slice, spare    time.Duration
	heard           uint64
	quiet           int
	reading, silent bool
}

func (w *silenceWatch) start(silence time.Duration) {
	w.mu.Lock()
	defer w.mu.Unlock()
	w.slice, w.spare, w.heard, w.quiet, w.reading = silence/silenceSlices, timing.Queued, w.stream.Heard(), 0, true
	if silence < timing.Silence {
		w.spare = silence // a request in a hurry allows only as much again
	}
	if w.timer == nil {
		w.timer = time.AfterFunc(w.slice, w.tick)
	} else {
		w.timer.Reset(w.slice)
	}
}

// stop reports whether the watch has given up on the stream, which is for good.
func (w *silenceWatch) stop() (silent bool) {
	w.mu.Lock()
	defer w.mu.Unlock()
	w.reading = false
	w.timer.Stop()
	return w.silent
}

func (w *silenceWatch) tick() {
	w.mu.Lock()
	defer w.mu.Unlock()
	if !w.reading {
		return
	}
	if heard := w.stream.Heard(); heard != w.heard && w.slice <= w.spare {
		w.heard, w.spare = heard, w.spare-w.slice
	} else if w.quiet++; w.quiet == silenceSlices {
		w.silent = true
		_ = w.stream.SetReadDeadline(time.Now()) // a dead stream has failed the read already
		return
	}
	w.timer.Reset(w.slice)
}
