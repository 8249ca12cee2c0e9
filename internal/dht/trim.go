package dht

import (
	"cmp"
	"context"
	"io"
	"slices"
	"time"

	"github.com/libp2p/go-libp2p/core/network"
	"github.com/libp2p/go-libp2p/core/peer"
)

const (
	partProtocol = "/pcache/part/1"
	partDeclined = 0
	partAgreed   = 1
	partTimeout  = 5 * time.Second

	// maxExtras is how many members beyond the table and Keep stay connected
	// when idle.
	maxExtras = 64
	// A connection is idle after idleAfter without traffic. An open stream
	// stretches that to idleStreamAfter, as it may be waiting on a slow origin.
	idleAfter       = 30 * time.Second
	idleStreamAfter = 5 * time.Minute
	// askAgainAfter is how long a member that declined to part is left in peace.
	askAgainAfter = 10 * time.Minute
)

func (o *instance) Keep(ids []ID) {
	kept := make(map[ID]bool, len(ids))
	for _, id := range ids {
		kept[id] = true
	}
	o.mu.Lock()
	defer o.mu.Unlock()
	o.kept = kept
}

// trim parts with the longest idle extras, until limit are left. It asks
// first: tables are not symmetric, and a member that has this node in its own
// would redial at once.
func (o *instance) trim(limit int, now time.Time) {
	idle, extras := o.idleExtras(now)
	for _, m := range idle {
		if extras <= limit || o.ctx.Err() != nil {
			return
		}
		parted, err := o.part(m)
		if err != nil {
			return // so that silent members cannot stall the other chores
		}
		if parted {
			extras--
		}
	}
}

// closeTwins closes the spare connections of idle members, which arise when
// two nodes dial each other at once. Only the one with the lower id does so,
// as the two may disagree on which is spare.
func (o *instance) closeTwins(now time.Time) {
	for _, id := range o.swarm.Peers() {
		conns, m := o.swarm.ConnsToPeer(id), o.member(ID(id))
		if len(conns) < 2 || ID(id) < o.id || m == nil || now.Sub(time.Unix(m.used.Load(), 0)) < idleAfter {
			continue
		}
		for _, conn := range conns[:len(conns)-1] {
			if conn.Stat().NumStreams == 0 {
				_ = conn.Close()
			}
		}
	}
}

// idleExtras returns the extras that may be asked to part, the longest idle
// first, and the number of all extras.
func (o *instance) idleExtras(now time.Time) (idle []*member, extras int) {
	o.mu.Lock()
	defer o.mu.Unlock()
	used := make(map[*member]int64)
	for id, m := range o.table.members {
		if m.listed || o.kept[id] {
			continue
		}
		extras++
		after := idleAfter
		for _, conn := range o.swarm.ConnsToPeer(peer.ID(id)) {
			if conn.Stat().NumStreams > 0 {
				after = idleStreamAfter
			}
		}
		used[m] = m.used.Load()
		if now.Sub(time.Unix(used[m], 0)) > after && now.Sub(m.insisted) > askAgainAfter {
			idle = append(idle, m)
		}
	}
	slices.SortFunc(idle, func(a, b *member) int { return cmp.Compare(used[a], used[b]) })
	return idle, extras
}

// part asks m whether it can do without this node, and hangs up if so.
func (o *instance) part(m *member) (bool, error) {
	conns := o.swarm.ConnsToPeer(peer.ID(m.ID))
	if len(conns) == 0 {
		return true, nil
	}
	ctx, cancel := context.WithTimeout(o.ctx, partTimeout)
	defer cancel()
	answer := []byte{partDeclined}
	err := exchange(ctx, conns[len(conns)-1], partProtocol, func(s io.ReadWriter) error {
		_, err := io.ReadFull(s, answer)
		return err
	})
	if answer[0] != partAgreed {
		o.mu.Lock()
		defer o.mu.Unlock()
		m.insisted = time.Now()
		return false, err
	}
	return true, o.swarm.ClosePeer(peer.ID(m.ID))
}

// servePart lets a member go unless it is kept or routing needs it.
func (o *instance) servePart(s network.Stream) {
	id := ID(s.Conn().RemotePeer())
	answer := byte(partDeclined)
	o.mu.Lock()
	if m := o.table.members[id]; m != nil && !o.kept[id] && (!m.listed || !o.table.needs(m.Key)) {
		answer = partAgreed
		o.forget(m)
	}
	o.mu.Unlock()

	_ = s.SetDeadline(time.Now().Add(partTimeout))
	_, _ = s.Write([]byte{answer})
	if answer == partAgreed {
		// Wait for the asker to read it. If it then fails to hang up, a
		// connection would be left without a member.
		_, _ = s.Read(make([]byte, 1))
		if o.member(id) == nil {
			_ = o.swarm.ClosePeer(peer.ID(id))
		}
	}
	_ = s.Close()
}
