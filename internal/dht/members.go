package dht

import (
	"context"
	"slices"
	"time"

	"github.com/libp2p/go-libp2p/core/network"
	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/libp2p/go-libp2p/core/peerstore"

	"github.com/pcache/pcache/internal/keyspace"
)

const (
	// redialGrace is how long a member stays in the table without a connection.
	redialGrace = time.Second
	// lostFor is how long Lost reports a member that left.
	lostFor = 10 * time.Minute
)

// view is what requests read without a lock. It never changes once published.
type view struct {
	peers   []Contact
	avoided map[ID]bool
	lost    []keyspace.Key
}

func (o *instance) Peers() []Contact { return o.view.Load().peers }

func (o *instance) Avoided(id ID) bool { return o.view.Load().avoided[id] }

func (o *instance) Lost() []keyspace.Key { return o.view.Load().lost }

func (o *instance) Contact(id ID) Contact {
	if id == o.id {
		return o.Self()
	}
	o.mu.Lock()
	defer o.mu.Unlock()
	return o.contact(id)
}

// contact needs o.mu.
func (o *instance) contact(id ID) Contact {
	if m := o.table.members[id]; m != nil {
		return m.Contact
	}
	if a := o.absent[id]; a != nil {
		return a.Contact
	}
	return contactAt(id, fromMultiaddrs(o.swarm.Peerstore().Addrs(peer.ID(id)))...)
}

func (o *instance) member(id ID) *member {
	o.mu.Lock()
	defer o.mu.Unlock()
	return o.table.members[id]
}

func (o *instance) isConnected(id ID) bool {
	return o.swarm.Connectedness(peer.ID(id)) == network.Connected
}

// publish rebuilds the view. It needs o.mu.
func (o *instance) publish() {
	next := &view{peers: make([]Contact, 0, len(o.table.listed)), avoided: make(map[ID]bool)}
	for id, a := range o.absent {
		if a.suspected {
			next.avoided[id] = true
		}
		if a.suspected || a.left && time.Since(a.since) < lostFor {
			next.lost = append(next.lost, a.Key)
		}
	}
	for _, m := range o.table.listed {
		if !next.avoided[m.ID] {
			next.peers = append(next.peers, m.Contact)
		}
	}
	next.peers, next.lost = slices.Clip(next.peers), slices.Clip(next.lost)
	slices.SortFunc(next.lost, o.table.self.Compare)
	last := o.view.Swap(next)
	if !slices.Equal(last.lost, next.lost) {
		signal(o.changed)
	}
	if slices.EqualFunc(last.peers, next.peers, Contact.equal) {
		return
	}
	signal(o.changed)
	signal(o.unsaved)
	if len(next.peers) == 0 {
		signal(o.emptied)
	}
}

// connected takes in a node that passed admission, whoever dialled.
func (o *instance) connected(_ network.Network, conn network.Conn) {
	c := socketOf(conn).remote
	if c.ID == o.id {
		o.spawn(func() { _ = conn.Close() })
		return
	}
	o.checkSecret(conn) // it may have been dropped during the handshake
	o.mu.Lock()
	defer o.mu.Unlock()
	m := o.table.members[c.ID]
	if m == nil {
		m = &member{Contact: c}
		o.table.members[c.ID] = m
	}
	o.readAddrs(m)
	m.used.Store(time.Now().Unix())
	if len(o.table.listed) == 0 {
		signal(o.seeded)
	}
	o.table.offer(m)
	if a := o.absent[c.ID]; a != nil {
		o.dismiss(a)
		if conn.Stat().Direction == network.DirOutbound {
			// It was this node that found the way open, so it may be open to the rest.
			o.hurry(maxAbsent)
			o.spawn(func() { o.greet(c) })
		}
	}
	o.publish()
}

// readAddrs gives m the addresses of its newest connection. Lookups are told
// those of every connection, which is how clones hear of each other. It needs o.mu.
func (o *instance) readAddrs(m *member) {
	id, book := peer.ID(m.ID), o.swarm.Peerstore()
	for i, conn := range o.swarm.ConnsToPeer(id) {
		if i == 0 {
			book.ClearAddrs(id)
		}
		m.Addrs = socketOf(conn).remote.Addrs
		book.AddAddrs(id, toMultiaddrs(m.Addrs), peerstore.ConnectedAddrTTL)
	}
}

// disconnected checks on a member after one of its connections closed.
func (o *instance) disconnected(_ network.Network, conn network.Conn) {
	id := ID(conn.RemotePeer())
	o.mu.Lock()
	defer o.mu.Unlock()
	m := o.table.members[id]
	switch {
	case m == nil || o.ctx.Err() != nil:
	case o.isConnected(id):
		o.readAddrs(m)
		o.publish()
	case !m.listed && !o.kept[id]:
		o.forget(m)
	case time.Since(m.redialled) < redialGrace:
		o.depart(m) // a link that keeps breaking must not be redialled in a tight loop
	default:
		m.redialled = time.Now()
		c := m.Contact
		o.spawn(func() { o.redial(m, c) })
	}
}

// redial takes a member for departed if it cannot be reached. While the cause
// is on this node, the member stays and is dialled again.
func (o *instance) redial(m *member, c Contact) {
	for {
		ctx, cancel := context.WithTimeout(o.ctx, redialGrace)
		_, err := o.connect(ctx, c)
		cancel()
		if !o.isLocal(err) {
			break
		}
		if !sleep(o.ctx, jitter(redialGrace), nil) || o.member(c.ID) != m {
			return
		}
	}
	// What counts is a connection, even one that the member made.
	o.mu.Lock()
	defer o.mu.Unlock()
	if o.table.members[c.ID] == m && !o.isConnected(c.ID) && o.ctx.Err() == nil {
		o.depart(m)
	}
}

// depart moves a member to the absentees. It needs o.mu.
func (o *instance) depart(m *member) {
	o.log.Debug("member left", "peer", m.ID)
	o.miss(m.Contact).left = true
	o.forget(m)
	if o.table.needs(m.Key) {
		signal(o.stale)
	}
}

// forget drops a member here and in libp2p. It needs o.mu.
func (o *instance) forget(m *member) {
	o.table.remove(m)
	book := o.swarm.Peerstore()
	// The addresses linger, for a Suspect that comes just after the break.
	book.UpdateAddrs(peer.ID(m.ID), peerstore.ConnectedAddrTTL, peerstore.TempAddrTTL)
	book.RemovePeer(peer.ID(m.ID))
	o.publish()
}

// known returns the members worth trying after a restart, the likeliest first.
func (o *instance) known() []Contact {
	o.mu.Lock()
	defer o.mu.Unlock()
	contacts := slices.Clone(o.Peers())
	for _, a := range o.absentees() {
		if len(a.Addrs) > 0 {
			contacts = append(contacts, a.Contact)
		}
	}
	return contacts
}
