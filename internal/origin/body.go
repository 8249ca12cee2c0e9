package origin

import (
	"context"
	"errors"
	"fmt"
	"io"
	"sync"
	"time"

	"github.com/prometheus/client_golang/prometheus"
)

// continueWait is how long an upload waits for an origin's 100 before it goes ahead.
const continueWait = time.Second

var errStalled = errors.New("no byte came within the origin timeout")

// Body is a response's body. It fails with ErrBroken if the origin does not finish it.
type Body struct {
	src     io.ReadCloser
	ctx     context.Context
	cancel  context.CancelCauseFunc
	bytes   prometheus.Counter
	timeout time.Duration
	stall   *time.Timer
	arrived bool
}

// Arrived reports whether all of the body came with its head, so that no read will wait.
func (b *Body) Arrived() bool { return b.arrived }

// LimitStalls makes a read fail after the origin timeout. Without it a body
// may rest for as long as its client stays, as an event stream does.
func (b *Body) LimitStalls() {
	if !b.arrived {
		b.stall = time.AfterFunc(b.timeout, func() { b.cancel(errStalled) })
		b.stall.Stop()
	}
}

func (b *Body) Read(p []byte) (int, error) {
	if b.stall != nil {
		b.stall.Reset(b.timeout)
		defer b.stall.Stop()
	}
	n, err := b.src.Read(p)
	b.bytes.Add(float64(n))
	if err == nil || err == io.EOF {
		return n, err
	}
	if cause := context.Cause(b.ctx); cause != nil && !errors.Is(cause, errStalled) {
		return n, cause // this node gave up, not the origin
	}
	return n, fmt.Errorf("%w: %s", ErrBroken, err.Error())
}

// Close ends the exchange, and a Read that is waiting.
func (b *Body) Close() error {
	b.cancel(nil)
	return b.src.Close()
}

// gate holds back an upload that expects a 100. Reading it makes net/http tell
// the client to go ahead, which is the origin's to say.
type gate struct {
	io.ReadCloser
	ctx  context.Context
	stop context.CancelFunc
	open chan struct{}
	once sync.Once
}

func newGate(ctx context.Context, upload io.ReadCloser) *gate {
	ctx, stop := context.WithCancel(ctx)
	return &gate{ReadCloser: upload, ctx: ctx, stop: stop, open: make(chan struct{})}
}

// decide lets the upload through or not. The first decision stands.
func (g *gate) decide(through bool) {
	g.once.Do(func() {
		if through {
			close(g.open)
		}
	})
}

// Close also ends a Read that is held back.
func (g *gate) Close() error {
	g.stop()
	return g.ReadCloser.Close()
}

func (g *gate) Read(p []byte) (int, error) {
	timer := time.AfterFunc(continueWait, func() { g.decide(true) })
	defer timer.Stop()
	select {
	case <-g.open:
		return g.ReadCloser.Read(p)
	case <-g.ctx.Done(): // a refusal ends here too, once its response has been read
		return 0, context.Cause(g.ctx)
	}
}
