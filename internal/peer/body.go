package peer

import (
	"errors"
	"fmt"
	"io"
	"math"

	"github.com/pcache/pcache/internal/blob"
	"github.com/pcache/pcache/internal/origin"
)

// How a body ends.
const (
	endComplete byte = iota
	// endBroken is the origin's own failure, which another try would not mend.
	endBroken
	endFailed
)

// SendBody sends a reply and then length bytes of body; zero means all the
// rest. arriving makes each piece leave at once.
func (r *Responder) SendBody(reply Reply, body *blob.Reader, length int64, arriving bool) {
	r.server.uploads.Add(1)
	defer r.server.uploads.Add(-1)
	reply.ReplyHeader().Body = true
	r.stamp(reply.ReplyHeader())
	if r.conn.writeMessage(reply, arriving) != nil {
		return
	}
	if length == 0 {
		length = math.MaxInt64
	}
	end := endComplete
	if length < 0 {
		end = endFailed
	}
	for length > 0 {
		piece, err := body.Next(int(min(length, maxMessage)))
		if errors.Is(err, origin.ErrBroken) {
			end = endBroken
		} else if err != nil && !errors.Is(err, io.EOF) {
			end = endFailed
		}
		if err != nil {
			break
		}
		if r.conn.write(frameData, arriving, payload(piece)) != nil {
			return
		}
		length -= int64(len(piece))
	}
	r.conn.stopHeartbeats()
	r.answered = r.conn.write(frameEnd, true, payload([]byte{end})) == nil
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
