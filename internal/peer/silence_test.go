package peer

import (
	"cmp"
	"errors"
	"net"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/pcache/pcache/internal/metrics"
	"github.com/pcache/pcache/internal/timing"
)

// troubled is a stream whose watcher oversleeps once, or whose connection carries other streams' bytes.
type troubled struct {
	tcpStream
	start       time.Time
	stall, busy time.Duration
	stalled     atomic.Bool
}

func (s *troubled) Heard() uint64 {
	if time.Since(s.start) > 0 && !s.stalled.Swap(true) {
		time.Sleep(s.stall)
	}
	return uint64(min(time.Since(s.start), s.busy))
}

func TestOnlyThePeersOwnSilenceCounts(t *testing.T) {
	const never = time.Hour
	for name, c := range map[string]struct {
		stall, busy, answerAfter time.Duration
		silent                   bool
		timeout, within          time.Duration
	}{
		"a frozen peer":              {answerAfter: never, silent: true, within: timing.Silence},
		"this node stalls":           {stall: 3 * time.Second, answerAfter: 3200 * time.Millisecond, within: 3200 * time.Millisecond},
		"behind another body":        {busy: 2 * time.Second, answerAfter: 2 * time.Second, within: 2 * time.Second},
		"frozen after another body":  {busy: timing.Silence, answerAfter: never, silent: true, within: 2 * timing.Silence},
		"a request in a hurry":       {busy: never, answerAfter: never, timeout: 400 * time.Millisecond, silent: true, within: 800 * time.Millisecond},
		"stuck on a busy connection": {busy: never, answerAfter: never, silent: true, within: timing.Queued + timing.Silence},
	} {
		t.Run(name, func(t *testing.T) {
			synctest.Test(t, func(t *testing.T) {
				near, far := net.Pipe()
				defer near.Close()
				defer time.AfterFunc(c.answerAfter, func() { _, _ = far.Write([]byte{1}) }).Stop()
				start := time.Now()
				reader := newConn(&troubled{tcpStream: tcpStream{near}, start: start, stall: c.stall, busy: c.busy}, metrics.New())
				reader.silence = cmp.Or(c.timeout, timing.Silence)
				_, err := reader.readStream(make([]byte, 1))
				if errors.Is(err, ErrSilent) != c.silent || time.Since(start) > c.within {
					t.Errorf("got %v after %v", err, time.Since(start))
				}
			})
		})
	}
}
