package origin

import (
	"context"
	"errors"
	"fmt"
	"io"
	"time"

	"github.com/prometheus/client_golang/prometheus"
)

var errStalled = errors.New("no byte came within the origin timeout")

// Body is a response's body. It fails with ErrBroken if the origin does not finish it.
type Body struct {
	src        io.ReadCloser
	ctx        context.Context
	cancel     context.CancelCauseFunc
	freeWindow func()
	bytes      prometheus.Counter
	timeout    time.Duration
	stall      *time.Timer
	arrived    bool
	// endsWith is the connection whose close ends the body, if nothing else marks the end.
	endsWith *conn
}

// Arrived reports whether all of the body came with its head, so that no read will wait.
func (b *Body) Arrived() bool { return b.arrived }

// MarkStored says that the body is being stored, and so is read at once whatever its client does. A read
// then fails after the origin timeout. Any other body may rest for as long as its client stays, as an event stream does.
func (b *Body) MarkStored() {
	b.freeWindow()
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
	if err == io.EOF && b.endsWith != nil && b.endsWith.closedWithoutAlert() {
		return n, ErrNoClosureAlert
	}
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
	b.freeWindow()
	return b.src.Close()
}
