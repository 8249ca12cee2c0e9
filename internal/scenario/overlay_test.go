package scenario

import (
	"context"
	"errors"
	"slices"
	"sync"
	"time"

	"github.com/pcache/pcache/internal/dht"
	"github.com/pcache/pcache/internal/keyspace"
)

const (
	// An overlay notices within probeEvery that a member has stopped or come back.
	probeEvery = time.Second
	// A member behind a cut link stays in the table for keepAlive, unless it is suspected.
	keepAlive = 15 * time.Second
)

// overlay is the in-memory twin of dht.Overlay, for one run of one member.
type overlay struct {
	*member
	changed chan struct{}

	mu        sync.Mutex
	seen      map[*member]time.Time // the members that it is connected to
	suspected map[dht.ID]bool
	left      map[*member]bool
	peers     []dht.Contact
}

func newOverlay(m *member) *overlay {
	return &overlay{member: m, changed: make(chan struct{}, 1), seen: map[*member]time.Time{}, suspected: map[dht.ID]bool{}, left: map[*member]bool{}}
}

func (o *overlay) run(ctx context.Context) {
	for ticker := time.NewTicker(probeEvery); ; {
		select {
		case <-ctx.Done():
			return
		case <-ticker.C:
			o.probe()
		}
	}
}

func (o *overlay) probe() {
	o.mu.Lock()
	defer o.mu.Unlock()
	for _, other := range o.world.members {
		seen, connected := o.seen[other]
		switch reached := o.world.network.reaches(o.host, other.host); {
		case other == o.member:
		case reached && other.process.Load() != nil:
			o.seen[other] = time.Now()
			delete(o.suspected, other.id)
			delete(o.left, other)
		case connected && (reached || time.Since(seen) > keepAlive):
			delete(o.seen, other)
			o.left[other] = true
		}
	}
	o.publish()
}

// publish needs o.mu.
func (o *overlay) publish() {
	var peers []dht.Contact
	for _, other := range o.world.members {
		if _, connected := o.seen[other]; connected && !o.suspected[other.id] {
			peers = append(peers, other.contact)
		}
	}
	if !slices.EqualFunc(peers, o.peers, func(a, b dht.Contact) bool { return a.ID == b.ID }) {
		o.peers = peers
		select {
		case o.changed <- struct{}{}:
		default:
		}
	}
}

func (o *overlay) Self() dht.Contact             { return o.contact }
func (o *overlay) Born() time.Time               { return o.born }
func (o *overlay) Changed() <-chan struct{}      { return o.changed }
func (o *overlay) Contact(id dht.ID) dht.Contact { return o.world.member(id).contact }
func (o *overlay) Keep([]dht.ID)                 {}
func (o *overlay) Readdress(dht.Contact, int64)  {}

func (o *overlay) Peers() []dht.Contact {
	o.mu.Lock()
	defer o.mu.Unlock()
	return o.peers
}

func (o *overlay) Suspect(id dht.ID) {
	o.mu.Lock()
	defer o.mu.Unlock()
	o.suspected[id] = true
	o.publish()
}

func (o *overlay) Avoided(id dht.ID) bool {
	o.mu.Lock()
	defer o.mu.Unlock()
	return o.suspected[id]
}

func (o *overlay) Lost() (lost []keyspace.Key) {
	o.mu.Lock()
	defer o.mu.Unlock()
	for _, other := range o.world.members {
		if o.left[other] || o.suspected[other.id] {
			lost = append(lost, other.contact.Key)
		}
	}
	return lost
}

func (o *overlay) Open(ctx context.Context, to dht.Contact) (dht.Stream, error) {
	other := o.world.member(to.ID)
	if own := o.process.Load(); own == nil || own.overlay != o {
		return nil, dht.ErrLocal
	}
	if !o.world.network.reaches(o.host, other.host) {
		<-ctx.Done()
		return nil, ctx.Err()
	}
	near, far := o.world.network.connect(o.host, other.host)
	p := other.process.Load()
	if p == nil {
		return nil, errors.Join(errors.New("connection refused"), near.Close(), far.Close())
	}
	go p.core.Serve(far)
	return near, nil
}
