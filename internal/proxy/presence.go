package proxy

import (
	"context"
	"sync/atomic"
	"time"
)

// halfCloseGrace is how long a client that has closed its side is served with
// nothing to send it.
const halfCloseGrace = time.Second

// watchAfter spares a quick exchange the cost of being watched.
const watchAfter = 100 * time.Millisecond

// presence tells whether a client is still there. To net/http a client has left
// once it closes its sending side, but some do that and wait for the response.
// Only a write tells the two apart, so the client stays while writes go on.
type presence struct {
	ctx    context.Context
	cancel context.CancelFunc
	due    *time.Timer
	// writes is odd during a write.
	writes atomic.Int64
}

func watchPresence(request context.Context) *presence {
	p := &presence{}
	p.ctx, p.cancel = context.WithCancel(context.Background())
	p.due = time.AfterFunc(watchAfter, func() { context.AfterFunc(request, p.outlast) })
	return p
}

// outlast ends ctx once the writes have stopped.
func (p *presence) outlast() {
	defer p.cancel()
	for {
		before := p.writes.Load()
		select {
		case <-p.ctx.Done():
			return
		case <-time.After(halfCloseGrace):
		}
		if before%2 == 0 && p.writes.Load() == before {
			return
		}
	}
}

// during keeps the client present while write runs.
func (p *presence) during(write func() error) error {
	p.writes.Add(1)
	defer p.writes.Add(1)
	return write()
}

func (p *presence) stop() {
	p.due.Stop()
	p.cancel()
}
