package proxy

import (
	"context"
	"io"
	"sync/atomic"
	"time"
)

// halfCloseGrace is how long a client that has closed its side is served with
// nothing to send it.
const halfCloseGrace = time.Second

// presence tells whether a client is still there. To net/http a client has left
// once it closes its sending side, but some do that and wait for the response.
// Only a write tells the two apart, so the client stays while writes go on.
type presence struct {
	ctx     context.Context
	cancel  context.CancelFunc
	unwatch func() bool
	// writes is odd during a write.
	writes atomic.Int64
}

func watchPresence(request context.Context) *presence {
	p := &presence{}
	p.ctx, p.cancel = context.WithCancel(context.Background())
	p.unwatch = context.AfterFunc(request, func() {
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
	})
	return p
}

func (p *presence) write(w io.Writer, data []byte) error {
	p.writes.Add(1)
	defer p.writes.Add(1)
	_, err := w.Write(data)
	return err
}

func (p *presence) stop() {
	p.unwatch()
	p.cancel()
}
