package peer

import (
	"context"
	"time"

	"github.com/pcache/pcache/internal/dht"
	"github.com/pcache/pcache/internal/metrics"
)

// Server answers other nodes.
type Server struct {
	// Handle answers one request. Its context ends if the asker leaves.
	Handle func(context.Context, *Request, *Responder)
	// Stamp adds what every reply carries.
	Stamp   func(*Reply)
	Metrics *metrics.Metrics
}

// Responder is the answering side of one exchange. Until it replies, the
// asker keeps hearing that this node is alive.
type Responder struct {
	From dht.ID
	// Received is when the request came, the anchor of the reply's times.
	Received time.Time

	conn     *conn
	stamp    func(*Reply)
	gone     func()
	answered bool
}

// Serve answers the requests of one stream, until it fails or has long been idle.
func (s *Server) Serve(ctx context.Context, stream dht.Stream) {
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	r := &Responder{From: stream.Remote(), conn: newConn(stream, s.Metrics), stamp: s.Stamp, gone: cancel}
	defer r.conn.stopBeats()
	defer r.conn.abort()
	for {
		req, err := r.receive(2 * idleTimeout)
		if err != nil {
			return
		}
		if s.Handle(ctx, req, r); !r.answered {
			return
		}
	}
}

func (r *Responder) receive(silence time.Duration) (*Request, error) {
	req := new(Request)
	r.conn.silence, r.answered = silence, false
	length, err := r.conn.readMessage(req)
	if err != nil {
		return nil, err
	}
	r.Received, r.conn.traffic = time.Now(), req.traffic()
	r.conn.countReceived(length)
	r.conn.startBeats(r.gone)
	return req, nil
}

// Answered reports whether the reply has left whole.
func (r *Responder) Answered() bool { return r.answered }

// Send replies.
func (r *Responder) Send(reply *Reply) {
	r.stamp(reply)
	r.conn.stopBeats()
	r.answered = r.conn.writeMessage(reply, true) == nil
}

// Grant replies with a claim, and returns the claimant's next word, which
// needs a reply in turn. It fails if the claimant dies or falls silent.
func (r *Responder) Grant(reply *Reply) (*Request, error) {
	reply.Claim = true
	r.Send(reply)
	return r.receive(Silence)
}
