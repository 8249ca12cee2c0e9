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
	"github.com/pcache/pcache/internal/popularity"
	"github.com/pcache/pcache/internal/purge/ledger"
	"github.com/pcache/pcache/internal/timing"
)

// maxIdlePerPeer covers a busy client's requests, as a new stream costs five exchanges.
const maxIdlePerPeer = 64

var errOver = errors.New("the exchange is over")

// Network is the part of the overlay that a Client uses.
type Network interface {
	Open(ctx context.Context, to dht.Contact) (dht.Stream, error)
	Suspect(dht.ID)
}

// Client asks other nodes, over streams that it reuses. It reports a peer
// that fails to the Network, but never for a failure of this node's own.
type Client struct {
	network Network
	clock   *ledger.Clock
	load    *popularity.Load
	metrics *metrics.Metrics

	mu   sync.Mutex
	idle map[dht.ID][]idleConn // the latest last
}

type idleConn struct {
	*conn
	since time.Time
}

// NewClient returns a client with no streams yet.
func NewClient(network Network, clock *ledger.Clock, load *popularity.Load, m *metrics.Metrics) *Client {
	return &Client{network: network, clock: clock, load: load, metrics: m, idle: map[dht.ID][]idleConn{}}
}

// Call is the rest of an exchange whose reply announced a body or gave a claim.
type Call struct {
	client *Client
	to     dht.ID
	conn   *conn
	over   atomic.Bool
	unread int // of the current data frame
	end    error
}

// Ask sends a question and waits for the reply for as long as the peer shows that it is alive.
// Its first sign must come within timeout, and a handshake counts as one. avoid names the nodes that this one cannot reach.
func Ask[R Reply](ctx context.Context, c *Client, to dht.Contact, q Question[R], avoid []dht.ID, timeout time.Duration) (none R, _ error) {
	req := &request{Avoid: avoid}
	q.pack(req)
	for {
		conn, reused, err := c.take(ctx, to, timeout)
		if err == nil {
			reply, call := q.newReply(), &Call{client: c, to: to.ID, conn: conn}
			if err = call.exchange(ctx, req, reply, timeout); err == nil {
				return reply, nil
			}
		}
		if ctx.Err() != nil {
			return none, context.Cause(ctx)
		}
		// An idle stream may have been closed by a peer that is well.
		if !reused || errors.Is(err, ErrSilent) || errors.Is(err, dht.ErrLocal) {
			return none, c.blame(to.ID, err)
		}
	}
}

func (c *Client) blame(id dht.ID, err error) error {
	if !errors.Is(err, dht.ErrLocal) {
		c.network.Suspect(id)
	}
	return err
}

func (c *Call) exchange(ctx context.Context, req *request, reply Reply, timeout time.Duration) error {
	stop, sent := context.AfterFunc(ctx, c.conn.abort), time.Now()
	req.Current, req.Clock, req.Answered = true, c.client.clock.Latest(), c.client.load.Tell()
	c.conn.traffic, c.conn.silence = req.traffic(), timeout
	c.conn.stall = max(timeout, timing.Silence) // a live peer reads a request at once
	err := c.conn.writeMessage(req, true)
	if err == nil {
		var length int
		length, err = c.conn.readMessage(reply)
		c.conn.countReceived(length)
	}
	if !stop() && err == nil {
		err = context.Cause(ctx)
	}
	header := reply.ReplyHeader()
	c.client.clock.Observe(header.Clock)
	c.client.load.Hear(string(c.to), header.Answered)
	header.Sent, c.conn.silence = sent, max(timeout, timing.Silence)
	switch {
	case err != nil:
		c.conn.abort()
	case header.Claim && req.Lookup != nil:
		header.Call = c
		c.conn.startHeartbeats(func() {})
	case header.Body && (req.Lookup != nil || req.Read != nil || req.ReadPiece != nil):
		header.Call = c
	case header.Claim || header.Body, req.Greet != nil: // neither can follow such a question, and most peers hear nothing after a greeting
		_ = c.Close()
	default:
		c.finish()
	}
	return err
}

// Offer ends a claim with the entry that it brought. If offer is nil, it releases the claim.
func (c *Call) Offer(ctx context.Context, offer *Offer) (*OfferReply, error) {
	if c.over.Load() {
		return nil, errOver
	}
	c.conn.stopHeartbeats()
	reply := new(OfferReply)
	err := c.exchange(ctx, &request{Offer: offer, Release: offer == nil}, reply, timing.Silence)
	if err != nil && ctx.Err() == nil {
		return nil, c.fail(err)
	}
	return reply, err
}

// Close gives up what is left of the exchange. It may be called during a Read, and on a nil Call.
func (c *Call) Close() error {
	if c != nil && !c.over.Swap(true) {
		c.conn.abort()
		c.conn.stopHeartbeats()
	}
	return nil
}

// fail ends the exchange, and blames the peer unless this side closed it.
func (c *Call) fail(err error) error {
	if c.over.Swap(true) {
		return err
	}
	c.conn.abort()
	return c.client.blame(c.to, err)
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

func (c *Client) take(ctx context.Context, to dht.Contact, timeout time.Duration) (_ *conn, reused bool, _ error) {
	c.mu.Lock()
	if idle := c.idle[to.ID]; len(idle) > 0 {
		last := idle[len(idle)-1]
		c.idle[to.ID] = slices.Delete(idle, len(idle)-1, len(idle))
		c.mu.Unlock()
		return last.conn, true, nil
	}
	c.mu.Unlock()
	stream, err := c.open(ctx, to, timeout)
	if errors.Is(err, dht.ErrHandshaking) {
		// A handshake takes several round trips, so a peer that has begun to answer gets as long again.
		stream, err = c.open(ctx, to, timeout)
	}
	if err != nil {
		return nil, false, err
	}
	return newConn(stream, c.metrics), false, nil
}

func (c *Client) open(ctx context.Context, to dht.Contact, timeout time.Duration) (dht.Stream, error) {
	ctx, cancel := context.WithTimeout(ctx, timeout)
	defer cancel()
	return c.network.Open(ctx, to)
}

// Sweep closes the streams that have been idle for too long.
func (c *Client) Sweep() {
	var expired []idleConn
	c.mu.Lock()
	for id, idle := range c.idle {
		for len(idle) > 0 && time.Since(idle[0].since) > timing.StreamIdle {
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
