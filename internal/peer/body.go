package peer

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"math"
	"time"

	"golang.org/x/time/rate"

	"github.com/pcache/pcache/internal/origin"
	"github.com/pcache/pcache/internal/timing"
)

// How a body ends.
const (
	endComplete byte = iota
	// endBroken is the origin's own failure, which another try would not mend.
	endBroken
	endFailed
)

// Body hands out its bytes in turn, at most limit at once.
type Body interface {
	Next(limit int) ([]byte, error)
}

// Upload says how to send a body.
type Upload struct {
	// Length is how much to send. Zero means all the rest.
	Length int64
	// Arriving makes bytes leave as soon as they are there.
	Arriving bool
	// Replica makes the body yield to those that clients wait for.
	Replica bool
}

// SendBody sends a reply and then a body.
func (r *Responder) SendBody(ctx context.Context, reply Reply, body Body, upload Upload) {
	s := r.server
	s.uploads.Add(1)
	defer s.uploads.Add(-1)
	if !upload.Replica {
		s.awaited.Add(1)
		defer s.awaited.Add(-1)
	}
	flush, most, limiter := upload.Arriving, maxMessage, s.limiter.Load()
	if limiter != nil {
		flush, most = true, limiter.Burst()
	}
	reply.ReplyHeader().Body = true
	r.stamp(reply.ReplyHeader())
	if r.conn.writeMessage(reply, flush) != nil {
		return
	}
	left, end := cmp.Or(upload.Length, math.MaxInt64), endComplete
	if left < 0 {
		end = endFailed
	}
	for left > 0 {
		data, err := body.Next(int(min(left, int64(most))))
		if errors.Is(err, origin.ErrBroken) {
			end = endBroken
		} else if err != nil && !errors.Is(err, io.EOF) {
			end = endFailed
		}
		if err != nil {
			break
		}
		if s.awaitTurn(ctx, limiter, len(data), upload.Replica) != nil || r.conn.write(frameData, flush, payload(data)) != nil {
			return
		}
		left -= int64(len(data))
	}
	r.conn.stopHeartbeats()
	r.answered = r.conn.write(frameEnd, true, payload([]byte{end})) == nil
}

// awaitTurn holds bytes back for the upload limit. A replica first waits for other bodies, but not so long that it never arrives.
func (s *Server) awaitTurn(ctx context.Context, limiter *rate.Limiter, bytes int, replica bool) error {
	const steps = 10
	for i := 0; replica && i < steps && s.awaited.Load() > 0; i++ {
		time.Sleep(timing.Heartbeat / steps)
	}
	if limiter == nil {
		return nil
	}
	return limiter.WaitN(ctx, bytes)
}

// Read reads the body that follows the reply.
func (c *Call) Read(p []byte) (int, error) {
	for c.unread == 0 && c.end == nil {
		c.nextFrame()
	}
	if c.end != nil {
		return 0, c.end
	}
	// A frame is sent in one write, so waiting for its rest costs little, and spares the reader a call for each sliver.
	n, err := io.ReadFull(c.conn.in, p[:min(len(p), c.unread)])
	c.unread -= n
	if err != nil {
		c.end = c.fail(err)
	}
	return n, c.end
}

// Arrived reports whether the rest of the body and its end are in the buffer.
func (c *Call) Arrived() bool {
	if c.over.Load() {
		return false // the stream may be another exchange's
	}
	buffered, _ := c.conn.in.Peek(c.conn.in.Buffered())
	for at := c.unread; at+frameHeaderSize < len(buffered); {
		kind, length := parseFrameHeader(buffered[at:])
		if kind == frameEnd {
			return true
		}
		at += frameHeaderSize + length
	}
	return false
}

func (c *Call) nextFrame() {
	kind, length, err := c.conn.readHeader()
	if err != nil {
		c.end = c.fail(err)
		return
	}
	c.conn.countReceived(length)
	if kind == frameData {
		c.unread = length
		return
	}
	if kind != frameEnd || length != 1 {
		c.end = c.fail(fmt.Errorf("a frame of kind %d came inside a body", kind))
		return
	}
	code, err := c.conn.in.ReadByte()
	switch {
	case err != nil:
		c.end = c.fail(err)
		return
	case code == endComplete:
		c.end = io.EOF
	case code == endBroken:
		c.end = origin.ErrBroken
	default:
		c.end = errors.New("the peer could not finish the body")
	}
	c.finish()
}
