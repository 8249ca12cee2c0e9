package dht

import (
	"context"
	"errors"
	"math/rand/v2"
	"net"
	"net/netip"
	"slices"
	"sync"
	"sync/atomic"
	"time"
)

const (
	// The wait between tries of a join address doubles from firstJoinRetry, up
	// to lonelyJoinRetry while the table is empty and to lastJoinRetry after.
	firstJoinRetry  = 100 * time.Millisecond
	lonelyJoinRetry = 3 * time.Second
	lastJoinRetry   = 20 * time.Second
	resolveTimeout  = 10 * time.Second
	// joinFanout is how many of a name's addresses a lonely node tries at once.
	joinFanout = 3
	// sampleEvery is how often a whole cluster samples a name that lists all its members.
	sampleEvery = 2 * time.Second
	// lonelyProbes is how many absentees a lonely node hurries with each try.
	lonelyProbes = 8
	// recallWait is how long a node with no join address waits for the members
	// of its last run, before it counts as alone by design.
	recallWait = 3 * time.Second
)

// seed is one entry of Config.Join.
type seed struct {
	address string
	busy    atomic.Bool // a try is under way, and owns the fields below
	isSelf  atomic.Bool
	// met is the member that last answered, at metAt.
	met    ID
	metAt  string
	warned bool
	// restUntil spares a name with many addresses, each try of which costs two handshakes.
	restUntil time.Time
}

// keepJoined tries the join addresses for ever: a node with a full table may
// still be on one side of a partition.
func (o *instance) keepJoined() {
	seeds := make([]seed, len(o.cfg.Join))
	for i, address := range o.cfg.Join {
		seeds[i].address = address
	}
	allSelf := func() bool {
		for i := range seeds {
			if !seeds[i].isSelf.Load() {
				return false
			}
		}
		return true
	}
	for wait := firstJoinRetry; ; wait *= 2 {
		for i := range seeds {
			// Each on its own, so that a silent address holds up no other.
			if s := &seeds[i]; s.busy.CompareAndSwap(false, true) {
				o.spawn(func() {
					defer s.busy.Store(false)
					if o.try(s); allSelf() {
						o.standAlone()
					}
				})
			}
		}
		wait = min(wait, lastJoinRetry)
		if len(o.Peers()) == 0 {
			wait = min(wait, lonelyJoinRetry)
			o.mu.Lock()
			o.hurry(lonelyProbes)
			o.mu.Unlock()
		}
		if !sleep(o.ctx, firstJoinRetry, nil) || !sleep(o.ctx, jitter(wait), o.emptied) {
			return
		}
	}
}

// standAlone makes a node ready that has nobody else to join. If it remembers
// members they get a moment to answer, and then it joins them instead.
func (o *instance) standAlone() {
	if len(o.remembered) == 0 {
		o.alone.Store(true)
	} else if !o.recalling.Swap(true) {
		o.spawn(func() {
			for !o.Ready() && sleep(o.ctx, recallWait, nil) {
				o.alone.CompareAndSwap(false, len(o.Peers()) == 0)
			}
		})
	}
}

// try connects to a few of the nodes behind a seed.
func (o *instance) try(s *seed) {
	lonely := len(o.Peers()) == 0
	// A small table may be a splinter's, which has nobody to sample for it.
	if len(o.Peers()) >= BucketSize && time.Now().Before(s.restUntil) {
		return
	}
	addrs, err := resolve(o.ctx, s.address)
	if err != nil {
		o.reportUnreached(s, err)
		return
	}
	s.restUntil = time.Now().Add(jitter(time.Duration(len(addrs)) * sampleEvery))
	fanout := joinFanout
	if !lonely {
		// A name with many addresses keeps being sampled, since the member
		// that answered last says nothing about the rest.
		if len(addrs) == 1 && addrs[0].String() == s.metAt && o.isConnected(s.met) {
			return
		}
		fanout = 1
	}
	tried := addrs[:min(len(addrs), fanout)]
	ids, errs := make([]ID, len(tried)), make([]error, len(tried))
	var tries sync.WaitGroup
	for i, addr := range tried {
		tries.Go(func() { ids[i], errs[i] = o.meet(addr.String()) })
	}
	tries.Wait()

	isSelf := len(tried) == len(addrs) && slices.Contains(ids, o.id)
	for i, id := range ids {
		if errs[i] == nil && id != o.id {
			s.met, s.metAt, s.warned = id, tried[i].String(), false
		}
		// "localhost" also names an address on which this node need not listen.
		isSelf = isSelf && (id == o.id || id == "" && tried[i].Addr().IsLoopback())
	}
	s.isSelf.Store(isSelf)
	if err := errors.Join(errs...); err != nil && !isSelf {
		o.reportUnreached(s, err)
	}
}

// meet connects to whoever listens at address, and returns its id if it got
// that far.
func (o *instance) meet(address string) (ID, error) {
	if o.listensAt(address) {
		return o.id, nil
	}
	for _, c := range o.Peers() {
		if slices.Contains(c.Addrs, address) {
			return c.ID, nil
		}
	}
	id, err := o.transport.identify(o.ctx, address)
	if id == o.id {
		if err := o.checkSelf(address); err != nil {
			return "", err
		}
		return id, nil
	}
	if err != nil || o.isConnected(id) {
		return id, err
	}
	c := contactAt(id, address)
	if _, err := o.connect(o.ctx, c); err != nil {
		return id, err
	}
	o.spawn(func() { o.greet(c) })
	return id, nil
}

// reportUnreached warns once for each spell of failures that leaves the node
// alone. Admission reports a wrong secret itself.
func (o *instance) reportUnreached(s *seed, err error) {
	if s.warned || len(o.Peers()) > 0 || o.ctx.Err() != nil || errors.Is(err, errWrongSecret) || errors.Is(err, errClone) {
		return
	}
	s.warned = true
	o.log.Warn("cannot join yet, and will keep trying", "address", s.address, "err", err)
}

// resolve returns the addresses behind a host:port, in random order.
func resolve(ctx context.Context, address string) ([]netip.AddrPort, error) {
	host, service, err := net.SplitHostPort(address)
	if err != nil {
		return nil, err
	}
	ctx, cancel := context.WithTimeout(ctx, resolveTimeout)
	defer cancel()
	port, err := net.DefaultResolver.LookupPort(ctx, "tcp", service)
	if err != nil {
		return nil, err
	}
	ips, err := net.DefaultResolver.LookupNetIP(ctx, "ip", host)
	if err != nil {
		return nil, err
	}
	addrs := make([]netip.AddrPort, len(ips))
	for i, j := range rand.Perm(len(ips)) {
		addrs[i] = netip.AddrPortFrom(ips[j].Unmap(), uint16(port))
	}
	return addrs, nil
}
