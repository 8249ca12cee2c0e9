package peer

import (
	"bufio"
	"bytes"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"net"
	"sync"
	"sync/atomic"
	"time"

	"github.com/pcache/pcache/internal/dht"
	"github.com/pcache/pcache/internal/metrics"
	"github.com/pcache/pcache/internal/timing"
)

// A frame is a kind, a length in three bytes, and that many bytes.
const (
	frameMessage byte = iota + 1
	// frameHeartbeat says that the sender is alive and has nothing to say yet.
	frameHeartbeat
	frameData
	// frameEnd ends a body, with one of the end codes.
	frameEnd

	frameHeaderSize = 4
)

// flushAt is the size at which buffered frames are sent. The stream cuts each write into 64 KiB, and a rest.
const flushAt = 240 << 10

// ErrSilent reports a peer that has stopped without a word.
var ErrSilent = errors.New("the peer is silent")

var errTooLarge = errors.New("the message is over the limit")

var buffers = sync.Pool{New: func() any { return new(bytes.Buffer) }}

// conn frames one stream, which carries one exchange at a time.
type conn struct {
	stream  dht.Stream
	in      *bufio.Reader
	silence time.Duration // for the next read of the stream
	watch   silenceWatch
	stall   time.Duration // how long a write may block
	metrics *metrics.Metrics
	traffic metrics.Traffic
	broken  atomic.Bool

	mu        sync.Mutex // guards writing
	out       *bytes.Buffer
	heartbeat *time.Timer
}

func newConn(stream dht.Stream, m *metrics.Metrics) *conn {
	c := &conn{stream: stream, silence: timing.Silence, watch: silenceWatch{stream: stream}, stall: timing.PeerWrite, metrics: m}
	c.in = bufio.NewReaderSize(readerFunc(c.readStream), 4<<10)
	return c
}

type readerFunc func([]byte) (int, error)

func (f readerFunc) Read(p []byte) (int, error) { return f(p) }

func (c *conn) readStream(p []byte) (int, error) {
	c.watch.start(c.silence)
	n, err := c.stream.Read(p)
	switch silent := c.watch.stop(); {
	case silent:
		return 0, ErrSilent
	case err == nil || n > 0:
		return n, nil
	}
	return 0, streamError(err)
}

func streamError(err error) error {
	if timeout, ok := errors.AsType[net.Error](err); ok && timeout.Timeout() {
		return ErrSilent
	}
	return fmt.Errorf("the stream ended: %s", err.Error()) // never to be taken for the end of a body
}

// abort ends the stream, and any read or write that waits on it.
func (c *conn) abort() {
	if !c.broken.Swap(true) {
		_ = c.stream.Reset()
	}
}

func parseFrameHeader(header []byte) (kind byte, length int) {
	return header[0], int(binary.BigEndian.Uint32(header) & 0xffffff)
}

// readHeader returns the next frame's kind and length, passing over heartbeats.
func (c *conn) readHeader() (kind byte, length int, err error) {
	for {
		header, err := c.in.Peek(frameHeaderSize)
		if err != nil {
			return 0, 0, err
		}
		kind, length = parseFrameHeader(header)
		_, _ = c.in.Discard(frameHeaderSize) // peeked
		if length > maxMessage || kind == frameHeartbeat && length > 0 {
			return 0, 0, fmt.Errorf("a frame of kind %d has %d bytes", kind, length)
		}
		if kind != frameHeartbeat {
			return kind, length, nil
		}
		c.countReceived(0)
		c.silence = max(c.silence, timing.Silence)
	}
}

func (c *conn) countReceived(length int) {
	c.metrics.PeerReceived[c.traffic].Add(float64(frameHeaderSize + length))
}

// readMessage decodes the next frame, and returns its length for the caller to count.
func (c *conn) readMessage(message any) (int, error) {
	kind, length, err := c.readHeader()
	if err != nil {
		return 0, err
	}
	if kind != frameMessage {
		return 0, fmt.Errorf("a frame of kind %d came in place of a message", kind)
	}
	payload := make([]byte, length)
	if _, err := io.ReadFull(c.in, payload); err != nil {
		return 0, err
	}
	return length, decoding.Unmarshal(payload, message)
}

// write appends a frame whose payload fill provides, and sends it if asked to or if enough has gathered.
func (c *conn) write(kind byte, flush bool, fill func(*bytes.Buffer) error) error {
	c.mu.Lock()
	defer c.mu.Unlock()
	return c.writeLocked(kind, flush, fill)
}

func (c *conn) writeLocked(kind byte, flush bool, fill func(*bytes.Buffer) error) error {
	if c.out == nil {
		c.out, _ = buffers.Get().(*bytes.Buffer)
	}
	start := c.out.Len()
	c.out.WriteString("\x00\x00\x00\x00")
	err := fill(c.out)
	length := c.out.Len() - start - frameHeaderSize
	if err == nil && length > maxMessage {
		err = fmt.Errorf("%w, at %d bytes", errTooLarge, length)
	}
	if err != nil {
		c.abort()
		return fmt.Errorf("%w: %w", dht.ErrLocal, err)
	}
	binary.BigEndian.PutUint32(c.out.Bytes()[start:], uint32(kind)<<24|uint32(length))
	if !flush && c.out.Len() < flushAt {
		return nil
	}
	_ = c.stream.SetWriteDeadline(time.Now().Add(c.stall)) // a dead stream fails the write
	c.metrics.PeerSent[c.traffic].Add(float64(c.out.Len()))
	if _, err = c.stream.Write(c.out.Bytes()); err != nil {
		err = streamError(err)
		c.abort()
	}
	c.out.Reset()
	buffers.Put(c.out)
	c.out = nil
	return err
}

func (c *conn) writeMessage(message any, flush bool) error {
	return c.write(frameMessage, flush, func(b *bytes.Buffer) error { return encoding.MarshalToBuffer(message, b) })
}

func payload(p []byte) func(*bytes.Buffer) error {
	return func(b *bytes.Buffer) error {
		_, err := b.Write(p)
		return err
	}
}

// startHeartbeats shows the other side that this one is alive until stopHeartbeats. It
// calls gone if the other side has left.
func (c *conn) startHeartbeats(gone func()) {
	c.mu.Lock()
	defer c.mu.Unlock()
	var timer *time.Timer
	timer = time.AfterFunc(timing.Heartbeat, func() {
		c.mu.Lock()
		defer c.mu.Unlock()
		if c.heartbeat != timer {
			return
		}
		if c.writeLocked(frameHeartbeat, true, payload(nil)) != nil {
			gone()
			return
		}
		timer.Reset(timing.Heartbeat)
	})
	c.heartbeat = timer
}

func (c *conn) stopHeartbeats() {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.heartbeat != nil {
		c.heartbeat.Stop()
		c.heartbeat = nil
	}
}
