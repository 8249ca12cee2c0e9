package dht

import (
	"context"
	"math/rand/v2"
	"time"
)

// signal leaves a token in a channel of capacity one, unless one is there.
func signal(c chan<- struct{}) {
	select {
	case c <- struct{}{}:
	default:
	}
}

// drain takes the token that signal may have left.
func drain(c <-chan struct{}) {
	select {
	case <-c:
	default:
	}
}

// sleep waits for d or a signal on wake, which may be nil. It reports whether
// ctx is still live.
func sleep(ctx context.Context, d time.Duration, wake <-chan struct{}) bool {
	select {
	case <-time.After(d):
	case <-wake:
	case <-ctx.Done():
	}
	return ctx.Err() == nil
}

// jitter returns between half of d and d, so that nodes started together drift apart.
func jitter(d time.Duration) time.Duration { return d - rand.N(d/2+1) }
