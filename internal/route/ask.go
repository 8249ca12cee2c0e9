package route

import (
	"context"
	"errors"
	"sync"
	"time"

	"github.com/pcache/pcache/internal/dht"
	"github.com/pcache/pcache/internal/peer"
	"github.com/pcache/pcache/internal/timing"
)

// ErrNoRoute reports a request that has used up its budget.
var ErrNoRoute = errors.New("no node near the key answers")

var errUnknown = errors.New("the node's release does not know the question")

// Ask puts a question to one node, which must show a sign of life within timeout.
func Ask[R peer.Reply](ctx context.Context, r *Router, to dht.Contact, q peer.Question[R], timeout time.Duration) (R, error) {
	return ask(ctx, r, to, q, nil, timeout)
}

func ask[R peer.Reply](ctx context.Context, r *Router, to dht.Contact, q peer.Question[R], avoid []dht.ID, timeout time.Duration) (R, error) {
	reply, err := peer.Ask(ctx, r.client, to, q, avoid, timeout)
	if err != nil {
		r.cfg.Log.Debug("a peer did not answer", "peer", to.ID.String(), "error", err)
	} else {
		r.noteReply(to.ID, reply)
	}
	return reply, err
}

// AskAny returns the reply of the first of some nodes that answers.
func AskAny[R peer.Reply](ctx context.Context, r *Router, nodes []dht.Contact, q peer.Question[R], timeout time.Duration) (reply R, err error) {
	err = ErrNoRoute
	for i := 0; i < len(nodes) && err != nil && ctx.Err() == nil; i++ {
		if reply, err = Ask(ctx, r, nodes[i], q, timeout); err == nil && reply.ReplyHeader().Unknown {
			err = errUnknown
		}
	}
	return reply, err
}

// Broadcast hands a question to one node in each bucket from depth on, and returns their replies.
// Each of them goes on from the depth that onward is given, so every node gets the question once.
func Broadcast[R peer.Reply](ctx context.Context, r *Router, depth uint8, onward func(depth uint8) peer.Question[R]) (replies []R) {
	ctx, cancel := context.WithTimeout(ctx, timing.Broadcast)
	defer cancel()
	var mu sync.Mutex
	var branches sync.WaitGroup
	for bucket, members := range &r.View().Buckets {
		if bucket < int(depth) || len(members) == 0 {
			continue
		}
		branches.Go(func() {
			if reply, err := AskAny(ctx, r, members, onward(uint8(bucket+1)), timing.BroadcastAnswer); err == nil {
				mu.Lock()
				defer mu.Unlock()
				replies = append(replies, reply)
			}
		})
	}
	branches.Wait()
	return replies
}

// Budget is the time that one request may still lose to silent peers. The zero value is a full one.
type Budget struct{ spent time.Duration }

// Left returns what remains.
func (b *Budget) Left() time.Duration { return timing.RequestBudget - b.spent }

func (b *Budget) usedUp() bool { return b.Left() < timing.FirstAnswer }

// Charge counts a peer's silence, if that is what err was.
func (b *Budget) Charge(err error) {
	if errors.Is(err, peer.ErrSilent) {
		b.spent += timing.Silence
	}
}

// AskWithin is Ask for a client's request. The node gets half of what is left of the budget.
func AskWithin[R peer.Reply](ctx context.Context, r *Router, to dht.Contact, q peer.Question[R], b *Budget) (R, error) {
	return askWithin(ctx, r, to, q, b, 0, nil)
}

func askWithin[R peer.Reply](ctx context.Context, r *Router, to dht.Contact, q peer.Question[R], b *Budget, timeout time.Duration, avoid []dht.ID) (reply R, err error) {
	if b.usedUp() {
		return reply, ErrNoRoute
	}
	start := time.Now()
	if reply, err = ask(ctx, r, to, q, avoid, max(timeout, b.Left()/2, timing.FirstAnswer)); err != nil {
		b.spent += min(time.Since(start), timing.Silence)
	}
	return reply, err
}
