package peer

import (
	"context"
	"errors"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/pcache/pcache/internal/dht"
	"github.com/pcache/pcache/internal/metrics"
)

const (
	// maxIdlePerPeer covers a busy client's requests, as a new stream costs five exchanges.
	maxIdlePerPeer = 64
	// idleTimeout is how long a stream waits for its next exchange. A server waits twice as long.
	idleTimeout = time.Minute
)

var (
	errNoBody = errors.New("no body follows the reply")
	errOver   = errors.New("the exchange is over")
)

// Network is the part of the overlay that a Client uses.
type Network interface {
	Open(ctx context.Context, to dht.Contact) (dht.Stream, error)
	Suspect(dht.ID)
}

// Client asks other nodes, over streams that it reuses. It reports a peer
// that fails to the Network.
type Client struct {
	network Network
	metrics *metrics.Metrics

	mu   sync.Mutex
	idle map[dht.ID][]idleConn // the latest last
}

type idleConn struct {
	*conn
	since time.Time
}

// NewClient returns a client with no streams yet.
func NewClient(network Network, m *metrics.Metrics) *Client {
	return &Client{network: network, metrics: m, idle: map[dht.ID][]idleConn{}}
}

// Call is an exchange whose reply has come. If a body follows or a claim was
// given, the caller must Close it.
type Call struct {
	Reply
	// Sent is when the request left, the anchor of the reply's times.
	Sent time.Time

	client *Client
	to     dht.ID
	conn   *conn
	over   atomic.Bool
	unread int // of the current data frame
	end    error
}

// Ask sends a request and waits for the reply for as long as the peer shows
// that it is alive. Its first sign must come within patience.
func (c *Client) Ask(ctx context.Context, to dht.Contact, req *Request, patience time.Duration) (*Call, error) {
	deadline := time.Now().Add(patience)
	for {
		conn, reused, err := c.take(ctx, to, deadline)
		if err == nil {
			call := &Call{client: c, to: to.ID, conn: conn}
			if err = call.exchange(ctx, req, time.Until(deadline)); err == nil {
				return call, nil
			}
		}
		if ctx.Err() != nil {
			return nil, context.Cause(ctx)
		}
		if errors.Is(err, errTooLarge) {
			return nil, err
		}
		// An idle stream may have been closed by a peer that is well.
		if !reused || errors.Is(err, ErrSilent) {
			c.network.Suspect(to.ID)
			return nil, err
		}
	}
}

func (c *Call) exchange(ctx context.Context, req *Request, patience time.Duration) error {
	stop := context.AfterFunc(ctx, c.conn.abort)
	c.conn.traffic, c.conn.silence, c.Sent, c.Reply = req.traffic(), patience, time.Now(), Reply{}
	c.conn.stall = max(patience, Silence) // a live peer reads a request at once
	err := c.conn.writeMessage(req, true)
	if err == nil {
		var length int
		length, err = c.conn.readMessage(&c.Reply)
		c.conn.countReceived(length)
	}
	if !stop() && err == nil {
		err = context.Cause(ctx)
	}
	c.conn.silence = Silence
	switch {
	case err != nil:
		c.conn.abort()
	case c.Claim:
		c.conn.startBeats(func() {})
	case !c.Body:
		c.end = errNoBody // the stream is about to be another exchange's
		c.finish()
	}
	return err
}

// Settle ends a claim with an Offer or a Release, and replaces the reply with the answer to that.
func (c *Call) Settle(ctx context.Context, req *Request) error {
	if c.over.Load() {
		return errOver
	}
	c.conn.stopBeats()
	err := c.exchange(ctx, req, Silence)
	if err != nil && ctx.Err() == nil {
		return c.fail(err)
	}
	return err
}

// Close gives up what is left of the exchange. It may be called during a Read.
func (c *Call) Close() error {
	if !c.over.Swap(true) {
		c.conn.abort()
		c.conn.stopBeats()
	}
	return nil
}

// fail ends the exchange, and blames the peer unless this side closed it.
func (c *Call) fail(err error) error {
	if !c.over.Swap(true) {
		c.conn.abort()
		c.client.network.Suspect(c.to)
	}
	return err
}

// finish frees the stream for another exchange.
func (c *Call) finish() {
	if c.over.Swap(true) {
		return
	}
	client := c.client
	client.mu.Lock()
	full := len(client.idle[c.to]) == maxIdlePerPeer
	if !full {
		client.idle[c.to] = append(client.idle[c.to], idleConn{c.conn, time.Now()})
	}
	client.mu.Unlock()
	if full {
		c.conn.abort()
	}
}

func (c *Client) take(ctx context.Context, to dht.Contact, deadline time.Time) (_ *conn, reused bool, _ error) {
	c.mu.Lock()
	if idle := c.idle[to.ID]; len(idle) > 0 {
		last := idle[len(idle)-1]
		c.idle[to.ID] = slices.Delete(idle, len(idle)-1, len(idle))
		c.mu.Unlock()
		return last.conn, true, nil
	}
	c.mu.Unlock()
	ctx, cancel := context.WithDeadline(ctx, deadline)
	defer cancel()
	stream, err := c.network.Open(ctx, to)
	if err != nil {
		return nil, false, err
	}
	return newConn(stream, c.metrics), false, nil
}

// Sweep closes the streams that have been idle for too long.
func (c *Client) Sweep() {
	var expired []idleConn
	c.mu.Lock()
	for id, idle := range c.idle {
		for len(idle) > 0 && time.Since(idle[0].since) > idleTimeout {
			expired, idle = append(expired, idle[0]), idle[1:]
		}
		if c.idle[id] = idle; len(idle) == 0 {
			delete(c.idle, id)
		}
	}
	c.mu.Unlock()
	for _, conn := range expired {
		conn.abort()
	}
}
