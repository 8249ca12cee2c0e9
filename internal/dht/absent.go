package dht

import (
	"cmp"
	"context"
	"errors"
	"io"
	"maps"
	"slices"
	"time"

	"github.com/libp2p/go-libp2p/core/network"
	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/libp2p/go-libp2p/p2p/net/swarm"
	ma "github.com/multiformats/go-multiaddr"
)

const (
	pingProtocol = "/pcache/ping/1"

	maxAbsent = 256
	// maxRetries is how many absentees are probed at once, beside the first
	// probe of a suspect.
	maxRetries  = 16
	pingTimeout = 15 * time.Second
	firstRetry  = time.Second
	lastRetry   = 30 * time.Second
	giveUpAfter = 6 * time.Hour
)

// absentee is a node that this one waits for: it was suspected, or left, or
// was known in the last run. Each has a goroutine that probes it.
type absentee struct {
	Contact
	since     time.Time
	suspected bool
	left      bool
	version   int64 // of the addresses that Readdress last gave
	wake      chan struct{}
	stop      context.CancelFunc
}

func (o *instance) Suspect(id ID) {
	if id == o.id || o.Avoided(id) || !o.isRunning() {
		return
	}
	o.mu.Lock()
	defer o.mu.Unlock()
	a := o.miss(o.contact(id))
	a.suspected = true
	signal(a.wake)
	o.publish()
}

func (o *instance) Readdress(c Contact, version int64) {
	o.mu.Lock()
	defer o.mu.Unlock()
	a := o.absent[c.ID]
	if a == nil || a.version == version {
		return // an address at which another node has answered must not come back
	}
	a.version = version
	untried := slices.DeleteFunc(slices.Clone(c.Addrs), func(addr string) bool { return slices.Contains(a.Addrs, addr) })
	if len(untried) > 0 {
		a.Addrs = contactAt(c.ID, append(untried, a.Addrs...)...).Addrs
		signal(a.wake)
	}
}

// miss returns the absentee for c, starting to probe it if it is new. It
// needs o.mu, under which the caller says why c is absent.
func (o *instance) miss(c Contact) *absentee {
	if a := o.absent[c.ID]; a != nil {
		return a
	}
	if len(o.absent) >= maxAbsent {
		o.dismiss(o.absentees()[len(o.absent)-1])
	}
	ctx, stop := context.WithCancel(o.ctx)
	a := &absentee{Contact: c, since: time.Now(), wake: make(chan struct{}, 1), stop: stop}
	o.absent[c.ID] = a
	o.spawn(func() { o.watch(ctx, a) })
	return a
}

// dismiss stops waiting for a. It needs o.mu.
func (o *instance) dismiss(a *absentee) {
	a.stop()
	if o.absent[a.ID] == a {
		delete(o.absent, a.ID)
	}
}

// absentees returns them all, the most recent first. It needs o.mu.
func (o *instance) absentees() []*absentee {
	return slices.SortedFunc(maps.Values(o.absent), func(a, b *absentee) int {
		return cmp.Or(b.since.Compare(a.since), cmp.Compare(a.ID, b.ID))
	})
}

// hurry cuts short the backoff of n absentees, whichever the map yields. It
// needs o.mu.
func (o *instance) hurry(n int) {
	for _, a := range o.absent {
		if n--; n < 0 {
			return
		}
		signal(a.wake)
	}
}

// watch probes a until it is back or given up. A node that is alone gives up
// on nobody.
func (o *instance) watch(ctx context.Context, a *absentee) {
	o.mu.Lock()
	urgent, justRedialled := a.suspected, a.left
	o.mu.Unlock()
	switch {
	case urgent:
	case justRedialled:
		sleep(ctx, jitter(firstRetry), a.wake)
	case a.ID > o.id:
		// Nodes that restart together would all dial each other at once.
		sleep(ctx, firstRetry, nil)
	}
	for wait := firstRetry; !o.probe(ctx, a, urgent); wait = min(2*wait, lastRetry) {
		urgent = false
		if time.Since(a.since) > giveUpAfter && len(o.Peers()) > 0 {
			break
		}
		// Part of the wait holds however often it is hurried.
		if !sleep(ctx, firstRetry/2, nil) || !sleep(ctx, jitter(wait-firstRetry/2), a.wake) {
			break
		}
	}
	o.mu.Lock()
	defer o.mu.Unlock()
	if ctx.Err() == nil {
		o.dismiss(a)
		o.publish()
	}
}

// probe reports whether a answered.
func (o *instance) probe(ctx context.Context, a *absentee, urgent bool) bool {
	if !urgent {
		select {
		case o.retrySlots <- struct{}{}:
			defer func() { <-o.retrySlots }()
		case <-ctx.Done():
			return false
		}
	}
	conn, err := o.connect(ctx, o.Contact(a.ID))
	if err != nil {
		o.followMoves(a, err)
		return false
	}
	pingCtx, cancel := context.WithTimeout(ctx, pingTimeout)
	defer cancel()
	err = exchange(pingCtx, conn, pingProtocol, func(s io.ReadWriter) error {
		_, err := io.ReadFull(s, make([]byte, 1))
		return err
	})
	if err != nil && errors.Is(pingCtx.Err(), context.DeadlineExceeded) {
		_ = conn.Close() // a new one may get through where this one is stuck
	}
	return err == nil
}

func servePing(s network.Stream) {
	_, _ = s.Write([]byte{0})
	_ = s.Close()
}

// followMoves handles addresses at which another node answered in a's place,
// as when containers restart. That one may be a member too.
func (o *instance) followMoves(a *absentee, err error) {
	failed, ok := errors.AsType[*swarm.DialError](err)
	if !ok {
		return
	}
	for _, attempt := range failed.DialErrors {
		id, ok := answeredInstead(attempt.Cause)
		if !ok {
			continue
		}
		o.swarm.Peerstore().SetAddr(peer.ID(a.ID), attempt.Address, 0)
		taken := fromMultiaddrs([]ma.Multiaddr{attempt.Address})
		o.mu.Lock()
		// The last node of a cluster has no better lead than an old address.
		if len(o.table.listed) > 0 {
			a.Addrs = slices.DeleteFunc(slices.Clone(a.Addrs), func(addr string) bool { return slices.Contains(taken, addr) })
		}
		o.mu.Unlock()
		if id == o.id {
			o.checkForClones(taken)
		} else if !o.isConnected(id) {
			o.spawn(func() { o.greet(contactAt(id, taken...)) })
		}
	}
}
