package peer

import (
	"sync"
	"time"

	"github.com/pcache/pcache/internal/dht"
)

const (
	// silenceSlices is in how many steps a silence is counted.
	silenceSlices = 8
	// maxBehind is how much longer an answer may queue behind the peer's other streams.
	// A request that has less patience than Silence gives only as much again.
	maxBehind = 5 * time.Second
)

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
	w.slice, w.spare, w.heard, w.quiet, w.reading = silence/silenceSlices, maxBehind, w.stream.Heard(), 0, true
	if silence < Silence {
		w.spare = silence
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
