package route

import (
	"context"
	"errors"
	"slices"
	"time"

	"github.com/pcache/pcache/internal/dht"
	"github.com/pcache/pcache/internal/keyspace"
	"github.com/pcache/pcache/internal/peer"
)

// MaxSteps bounds the questions of one request, whatever peers answer.
const MaxSteps = 24

// Walk is one request's way to the home of a key. That is one step, unless the node knows of a member that the asker has yet to hear of.
type Walk struct {
	Router *Router
	Key    keyspace.Key
	Budget *Budget
	// Timeout, if set, is what each node gets, in place of a share of the budget.
	Timeout time.Duration
	// Asked is the nodes that were asked, and Avoid those that cannot be reached.
	Asked, Avoid []dht.ID

	// named is the better home that the last node named, if any.
	named *dht.Contact
	steps int
}

// Continue counts a step, and reports false if the walk must end without an answer.
func (w *Walk) Continue(ctx context.Context) bool {
	w.steps++
	return w.steps <= MaxSteps && !w.Budget.usedUp() && ctx.Err() == nil
}

// Next returns the node to ask, or false if that is this one.
func (w *Walk) Next() (home dht.Contact, remote bool) {
	if w.named != nil && !slices.Contains(w.Avoid, w.named.ID) {
		return *w.named, true
	}
	home = w.Router.Home(w.Key, w.Avoid).Contact
	return home, home.ID != w.Router.Roster().Self.ID
}

// Step puts a question to one node. It reports false if the node failed or named better ones.
func Step[R peer.Reply](ctx context.Context, w *Walk, to dht.Contact, q peer.Question[R]) (reply R, answered bool) {
	if !slices.Contains(w.Asked, to.ID) {
		w.Asked = append(w.Asked, to.ID)
	}
	reply, err := askWithin(ctx, w.Router, to, q, w.Budget, w.Timeout, w.Avoid)
	switch {
	case errors.Is(err, dht.ErrLocal):
		w.steps = MaxSteps // to go on would tell the next node that this one is down
		return reply, false
	case err != nil || reply.ReplyHeader().Unknown:
		w.Avoid = append(w.Avoid, to.ID)
		return reply, false
	}
	header := reply.ReplyHeader()
	if len(header.Closer) == 0 {
		return reply, true
	}
	_ = header.Call.Close()
	for _, p := range peer.Named(header.Closer) {
		// Two nodes that disagree on a weight may name each other. The first is then told to pass the other over.
		if !w.Router.Avoided(p.ID) && !slices.Contains(w.Asked, p.ID) && p.ID != w.Router.Self().ID {
			w.named = &p
			break
		}
		w.Avoid = append(w.Avoid, p.ID)
	}
	return reply, false
}

// HomeService is one kind of question for the home of a key, which may be this node.
type HomeService[Q peer.Question[R], R peer.Reply] struct {
	router *Router
	keyOf  func(Q) keyspace.Key
	answer func(context.Context, peer.Asker, Q) R
}

// ServeAsHome has answer called whenever this node is the home. Otherwise the asker is sent on to a better one.
func ServeAsHome[R peer.Reply, Q peer.Question[R]](r *Router, keyOf func(Q) keyspace.Key, answer func(context.Context, peer.Asker, Q) R) *HomeService[Q, R] {
	peer.Handle(r.Server, func(ctx context.Context, q Q, responder *peer.Responder) {
		if closer := r.Closer(keyOf(q), responder.Asker); len(closer) > 0 {
			responder.Send(&peer.Header{Closer: peer.Name(closer)})
		} else {
			responder.Send(answer(ctx, responder.Asker, q))
		}
	})
	return &HomeService[Q, R]{r, keyOf, answer}
}

// Ask returns the home's reply, and which node that is.
func (s *HomeService[Q, R]) Ask(ctx context.Context, q Q) (R, dht.Contact, error) {
	return s.AskOn(ctx, &Walk{}, q)
}

// AskOn is Ask on a new walk, whose Avoid the caller may set and read.
func (s *HomeService[Q, R]) AskOn(ctx context.Context, walk *Walk, q Q) (reply R, home dht.Contact, _ error) {
	for walk.Router, walk.Key, walk.Budget = s.router, s.keyOf(q), new(Budget); walk.Continue(ctx); {
		home, remote := walk.Next()
		if !remote {
			return s.answer(ctx, peer.Asker{ID: home.ID, Avoid: walk.Avoid}, q), home, nil
		}
		if reply, answered := Step(ctx, walk, home, q); answered {
			return reply, home, nil
		}
	}
	return reply, home, ErrNoRoute
}
