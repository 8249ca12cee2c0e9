package peer

import (
	"context"
	"reflect"
	"sync/atomic"
	"time"

	"golang.org/x/time/rate"

	"github.com/pcache/pcache/internal/dht"
	"github.com/pcache/pcache/internal/metrics"
	"github.com/pcache/pcache/internal/popularity"
	"github.com/pcache/pcache/internal/purge/ledger"
	"github.com/pcache/pcache/internal/timing"
)

// Server answers other nodes. Each package registers its questions before the first stream is served.
type Server struct {
	clock    *ledger.Clock
	load     *popularity.Load
	born     int64
	metrics  *metrics.Metrics
	handlers map[reflect.Type]func(context.Context, question, *Responder)
	// uploads counts the bodies being sent, and awaited those of them that are no replicas.
	uploads, awaited atomic.Int32
	// limiter is nil if there is no limit.
	limiter atomic.Pointer[rate.Limiter]
}

// NewServer returns a server that knows no question yet.
func NewServer(clock *ledger.Clock, load *popularity.Load, born time.Time, m *metrics.Metrics) *Server {
	return &Server{clock: clock, load: load, born: born.UnixMilli(), metrics: m, handlers: map[reflect.Type]func(context.Context, question, *Responder){}}
}

// LimitUploads bounds the bytes of bodies that are sent in a second. Zero is no limit. Bodies under way keep the old one.
func (s *Server) LimitUploads(bytesPerSecond int64) {
	switch {
	case bytesPerSecond == s.UploadLimit():
	case bytesPerSecond == 0:
		s.limiter.Store(nil)
	default:
		s.limiter.Store(rate.NewLimiter(rate.Limit(bytesPerSecond), int(min(max(bytesPerSecond/20, 1<<10), maxMessage))))
	}
}

// UploadLimit returns what LimitUploads last set.
func (s *Server) UploadLimit() int64 {
	if limiter := s.limiter.Load(); limiter != nil {
		return int64(limiter.Limit())
	}
	return 0
}

// Sending reports whether some peer is being sent a body.
func (s *Server) Sending() bool { return s.uploads.Load() > 0 }

// Handle registers the handler of one kind of question. Its context ends if the asker leaves.
func Handle[Q question](s *Server, handle func(context.Context, Q, *Responder)) {
	s.handlers[reflect.TypeFor[Q]()] = func(ctx context.Context, q question, r *Responder) { handle(ctx, q.(Q), r) }
}

// Answer is Handle for a question that takes only a reply.
func Answer[R Reply, Q Question[R]](s *Server, answer func(context.Context, Asker, Q) R) {
	Handle(s, func(ctx context.Context, q Q, r *Responder) { r.Send(answer(ctx, r.Asker, q)) })
}

// Asker is who a question is from.
type Asker struct {
	ID dht.ID
	// Avoid names the nodes that it cannot reach.
	Avoid []dht.ID
	// Older says that it runs the release that knows neither pieces nor weights.
	Older bool
}

// Responder is the answering side of one exchange. Until it replies, it sends heartbeats.
type Responder struct {
	Asker Asker
	// Received is when the question came. The reply's times count from then.
	Received time.Time

	server   *Server
	conn     *conn
	gone     func()
	answered bool
}

// Serve answers the questions of one stream, until it fails or has long been idle.
func (s *Server) Serve(ctx context.Context, stream dht.Stream) {
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	r := &Responder{Asker: Asker{ID: stream.Remote()}, server: s, conn: newConn(stream, s.metrics), gone: cancel}
	defer r.conn.stopHeartbeats()
	defer r.conn.abort()
	for {
		req, err := r.receive(2 * timing.StreamIdle)
		if err != nil {
			return
		}
		q := req.unpack()
		if handle := s.handlers[reflect.TypeOf(q)]; handle != nil {
			handle(ctx, q, r)
		} else {
			r.Send(&Header{Unknown: true})
		}
		if !r.answered {
			return
		}
	}
}

func (r *Responder) receive(silence time.Duration) (*request, error) {
	req := new(request)
	r.conn.silence, r.answered = silence, false
	length, err := r.conn.readMessage(req)
	if err != nil {
		return nil, err
	}
	r.Received, r.Asker.Avoid, r.Asker.Older, r.conn.traffic = time.Now(), req.Avoid, !req.Current, req.traffic()
	r.server.clock.Observe(req.Clock)
	r.server.load.Hear(string(r.Asker.ID), req.Answered)
	r.conn.countReceived(length)
	r.conn.startHeartbeats(r.gone)
	return req, nil
}

// Answered reports whether the reply has left whole.
func (r *Responder) Answered() bool { return r.answered }

// Send replies.
func (r *Responder) Send(reply Reply) {
	r.stamp(reply.ReplyHeader())
	r.conn.stopHeartbeats()
	r.answered = r.conn.writeMessage(reply, true) == nil
}

func (r *Responder) stamp(h *Header) {
	h.Clock, h.Born, h.Load, h.Answered = r.server.clock.Latest(), r.server.born, uint32(r.server.uploads.Load()), r.server.load.Tell()
}

// Grant replies with a claim, and returns the claimant's offer, or nil if it releases the
// claim. Either needs an OfferReply in turn. It fails if the claimant dies or falls silent.
func (r *Responder) Grant(reply *LookupReply) (*Offer, error) {
	reply.Claim = true
	r.Send(reply)
	req, err := r.receive(timing.Silence)
	if err != nil {
		return nil, err
	}
	return req.Offer, nil
}
