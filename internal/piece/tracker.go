package piece

import (
	"cmp"
	"maps"
	"math/rand/v2"
	"slices"
	"time"

	"github.com/pcache/pcache/internal/dht"
	"github.com/pcache/pcache/internal/entry"
	"github.com/pcache/pcache/internal/peer"
	"github.com/pcache/pcache/internal/timing"
)

const (
	// maxHolders is how many holders of one piece a tracker remembers: the first, and the latest.
	maxHolders = 16
	// A piece is worth waiting for if a run is within nearRun pieces of it, or gets there within a second.
	nearRun = 2 * readAhead
	// A node is slow beside one that has received slowerBy times as fast.
	slowerBy = 3
)

// tracker is what a file's home knows of who has which piece. It does no I/O, and needs its caller's lock.
type tracker struct {
	file    entry.File
	holders map[int][]holder
	members map[dht.ID]*member
	runs    map[uint64]*claimedRun
	// turn counts the askers that were sent to holders.
	turn     uint64
	wantedAt time.Time

	// One asker at a time may try the origin beside a slow source, and ever more seldom.
	trialAt    time.Time
	trialPause time.Duration
	trialRate  int64
}

// holder is a node that was known at some moment to have a piece, or to be getting it from parent.
type holder struct {
	id, parent dht.ID
	since      time.Time
}

func (h holder) recent(now time.Time) bool { return now.Sub(h.since) < timing.Crowd }

type member struct {
	contact dht.Contact
	speed   peer.Speed
	// turn is when an asker was last sent to it.
	turn uint64
	// overtaken says that the origin has proved faster.
	overtaken bool
}

// upload returns how fast the member is likely to send, or zero if that is unknown.
func (m *member) upload() int64 {
	if m.speed.Peak == 0 || m.speed.UploadLimit == 0 {
		return max(m.speed.Peak, m.speed.UploadLimit)
	}
	return min(m.speed.Peak, m.speed.UploadLimit)
}

func (m *member) slowerThan(rate int64) bool { return m.upload() > 0 && m.upload() < rate }

// farSlower reports whether one peak is that of a slow link, and another far better. Zero is unknown.
func farSlower(peak, other int64) bool { return peak > 0 && peak < min(ampleRate, other/slowerBy) }

type claimedRun struct {
	peer.Run
	node    dht.ID
	rate    int64
	heardAt time.Time
}

func newTracker(file entry.File, now time.Time) *tracker {
	return &tracker{file: file, holders: map[int][]holder{}, members: map[dht.ID]*member{}, runs: map[uint64]*claimedRun{}, wantedAt: now}
}

func (t *tracker) meet(node dht.Contact, speed peer.Speed) {
	if t.members[node.ID] == nil {
		t.members[node.ID] = &member{}
	}
	m := t.members[node.ID]
	m.contact, m.speed = node, speed
}

// expire forgets the runs that have gone silent.
func (t *tracker) expire(now time.Time) {
	maps.DeleteFunc(t.runs, func(_ uint64, r *claimedRun) bool { return now.Sub(r.heardAt) > timing.RunSilence })
}

// find answers a FindPiece. unreachable tells the nodes that the asker must not be sent to.
func (t *tracker) find(q *peer.FindPiece, asker dht.Contact, unreachable func(dht.ID) bool, now time.Time) *peer.FindPieceReply {
	t.meet(asker, q.Speed)
	t.wantedAt = now
	maps.DeleteFunc(t.runs, func(_ uint64, r *claimedRun) bool { return unreachable(r.node) })
	usable := func(id dht.ID) bool {
		return !unreachable(id) && (!t.members[id].overtaken || q.Until == 0 || t.members[asker.ID].overtaken)
	}
	switch {
	case q.Lag == nil:
		return t.assign(q, asker.ID, usable, now)
	case q.Lag.Overtaken:
		t.retire(q.Index, asker.ID, q.Lag.Stalled)
		t.join(q.Index, holder{id: asker.ID, since: now})
		if next := q.Index + 1; next < q.Until && t.runOver(next) == nil && !t.held(next, asker.ID, usable) {
			return t.claim(next, q.Until, asker.ID, usable, now)
		}
		return &peer.FindPieceReply{}
	}
	return t.secondSource(q, asker.ID, usable, now)
}

// assign sends an asker to a holder, or gives it the claim.
func (t *tracker) assign(q *peer.FindPiece, asker dht.ID, usable func(dht.ID) bool, now time.Time) *peer.FindPieceReply {
	t.holders[q.Index] = slices.DeleteFunc(t.holders[q.Index], func(h holder) bool { return slices.Contains(q.Failed, h.id) })
	if r := t.runOver(q.Index); r != nil {
		soon := q.Index-r.Next <= nearRun || int64(q.Index-r.Next)*entry.PieceSize < r.rate
		switch {
		case slices.Contains(q.Failed, r.node):
			r.Until = r.Next
		case min(q.Until, r.Until)-q.Index > readAhead && farSlower(t.members[r.node].upload(), t.members[asker].upload()):
			t.retire(q.Index, asker, true)
			t.holders[q.Index] = nil
		case !soon && q.Until > 0:
			r.Until = q.Index
		case r.node == asker:
			return t.sendTo(asker)
		default:
			t.join(q.Index, holder{id: r.node, since: now})
		}
	}
	sources := t.sources(q.Index, asker, usable)
	if len(sources) == 0 {
		t.holders[q.Index] = slices.DeleteFunc(t.holders[q.Index], func(h holder) bool { return h.id == asker })
		if q.Until <= q.Index {
			return &peer.FindPieceReply{}
		}
		return t.claim(q.Index, q.Until, asker, usable, now)
	}

	// The best is no slower than the asker, and has the fewest others to send to.
	slow := func(id dht.ID) bool {
		return slices.Contains(q.Slow, id) || t.members[id].slowerThan(q.Speed.Peak/slowerBy)
	}
	cost := func(h holder) (cost int) {
		for _, child := range t.holders[q.Index] {
			if child.parent == h.id && child.id != asker && child.recent(now) && !slow(child.id) {
				cost++
			}
		}
		if slow(h.id) {
			cost += maxHolders
		}
		return cost
	}
	best := slices.MinFunc(sources, func(a, b holder) int {
		return cmp.Or(cmp.Compare(cost(a), cost(b)), cmp.Compare(t.members[a.id].turn, t.members[b.id].turn))
	})
	t.join(q.Index, holder{id: asker, parent: best.id, since: now})
	return t.sendTo(best.id)
}

// secondSource names a holder that promises to be twice as fast as a slow source, or else allows a trial of the origin.
func (t *tracker) secondSource(q *peer.FindPiece, asker dht.ID, usable func(dht.ID) bool, now time.Time) *peer.FindPieceReply {
	r := t.runOver(q.Index)
	if r != nil {
		t.join(q.Index, holder{id: r.node, since: now})
	}
	// While a piece is being fetched, no holder can be ahead of the node that fetches it.
	if r == nil || r.node != q.Lag.Source && !q.Lag.Stalled && r.rate >= 2*q.Lag.Rate {
		for _, h := range t.sources(q.Index, asker, usable) {
			if h.id != q.Lag.Source && !slices.Contains(q.Slow, h.id) && !t.members[h.id].slowerThan(2*q.Lag.Rate) {
				return t.sendTo(h.id)
			}
		}
	}
	// A fast node that fetches slowly shows that the origin is what is slow.
	originIsSlow := r != nil && r.node != asker && !q.Lag.Stalled &&
		t.members[r.node].upload() >= slowerBy*q.Lag.Rate && !farSlower(t.members[r.node].upload(), q.Speed.Peak)
	sinceTrial := now.Sub(t.trialAt)
	if q.Until == 0 || originIsSlow || sinceTrial < time.Second || sinceTrial < t.trialPause && q.Lag.Rate > t.trialRate/2 {
		return &peer.FindPieceReply{}
	}
	t.trialAt, t.trialRate, t.trialPause = now, q.Lag.Rate, min(max(4*t.trialPause, time.Second), time.Hour)
	return &peer.FindPieceReply{Trial: true}
}

// retire ends the supply through which an asker was getting a piece, since the origin is faster.
func (t *tracker) retire(index int, asker dht.ID, stalled bool) {
	root, r := t.root(index, asker), t.runOver(index)
	if r != nil {
		root, r.Until = r.node, index
		// Those that wait for its later pieces must not be taken for sources.
		for later := index + 1; later <= index+2*nearRun; later++ {
			holders := slices.Clone(t.holders[later])
			t.holders[later] = slices.DeleteFunc(holders, func(h holder) bool { return t.root(later, h.id) == root })
		}
	}
	if m := t.members[root]; m != nil && root != asker && !stalled { // a stall is more likely the connection's fault
		m.overtaken = true
	}
	t.trialPause = 0
}

// claim gives an asker the pieces from index on that nobody else has or is fetching.
func (t *tracker) claim(index, until int, asker dht.ID, usable func(dht.ID) bool, now time.Time) *peer.FindPieceReply {
	r := &claimedRun{Run: peer.Run{ID: rand.Uint64(), Next: index, Until: index + 1}, node: asker, heardAt: now}
	for r.Until < min(until, t.file.Pieces()) && t.runOver(r.Until) == nil && !t.held(r.Until, asker, usable) {
		r.Until++
	}
	t.runs[r.ID] = r
	return &peer.FindPieceReply{Run: new(r.Run)}
}

// progress returns where a run is to stop.
func (t *tracker) progress(q *peer.Progress, asker dht.Contact, now time.Time) int {
	t.meet(asker, q.Speed)
	r := t.learn(q.Run, asker.ID, now)
	for ; r.Next < q.Run.Next; r.Next++ {
		t.join(r.Next, holder{id: r.node, since: now})
	}
	if r.Until, r.rate, r.heardAt = min(r.Until, q.Run.Until), q.Rate, now; q.Read {
		t.wantedAt = now
	}
	if now.Sub(t.wantedAt) > timing.RunIdle {
		r.Until = r.Next
	}
	return r.Until
}

// learn returns the tracker's record of a run. One that it does not know was begun under another home,
// and may overlap one of its own. Then the one that is behind stops where the other is.
func (t *tracker) learn(run peer.Run, node dht.ID, now time.Time) *claimedRun {
	if known := t.runs[run.ID]; known != nil {
		return known
	}
	r := &claimedRun{Run: run, node: node, heardAt: now}
	r.Until = min(r.Until, t.file.Pieces())
	for _, other := range t.runs {
		behind, ahead := r, other
		if other.Next < r.Next {
			behind, ahead = other, r
		}
		if ahead.Next < ahead.Until {
			behind.Until = min(behind.Until, ahead.Next)
		}
	}
	t.runs[r.ID] = r
	return r
}

// surveyed replaces what the tracker remembers with what the nodes have said. What it has lately learnt may be newer.
func (t *tracker) surveyed(holdings []peer.PieceHolding, now time.Time) {
	for index, holders := range t.holders {
		t.holders[index] = slices.DeleteFunc(holders, func(h holder) bool { return !h.recent(now) })
	}
	for _, holding := range holdings {
		node := dht.Contact{ID: holding.Node.ID, Key: holding.Node.ID.Key(), Addrs: holding.Node.Addrs}
		t.meet(node, holding.Speed)
		for _, run := range holding.Runs {
			t.learn(run, node.ID, now)
		}
		for index := range t.file.Pieces() {
			if !holding.Has(index) {
				continue
			}
			t.join(index, holder{id: node.ID, since: now})
			if r := t.runOver(index); r != nil && r.node != node.ID && index > r.Next && !t.members[node.ID].overtaken {
				r.Until = index
			}
		}
	}
}

func (t *tracker) sendTo(id dht.ID) *peer.FindPieceReply {
	t.turn++
	t.members[id].turn = t.turn
	return &peer.FindPieceReply{Holder: new(peer.ContactOf(t.members[id].contact))}
}

// join records a holder, or its new parent.
func (t *tracker) join(index int, h holder) {
	holders := t.holders[index]
	if at := slices.IndexFunc(holders, func(other holder) bool { return other.id == h.id }); at >= 0 {
		holders[at] = h
		return
	}
	if len(holders) == maxHolders {
		holders = slices.Delete(holders, 1, 2)
	}
	t.holders[index] = append(holders, h)
}

func (t *tracker) runOver(index int) *claimedRun {
	for _, r := range t.runs {
		if r.Next <= index && index < r.Until {
			return r
		}
	}
	return nil
}

func (t *tracker) held(index int, asker dht.ID, usable func(dht.ID) bool) bool {
	return len(t.sources(index, asker, usable)) > 0 || slices.ContainsFunc(t.holders[index], func(h holder) bool { return h.id == asker && h.parent == "" })
}

// sources returns the holders that an asker may read from, the earliest first. None of them waits for the asker.
func (t *tracker) sources(index int, asker dht.ID, usable func(dht.ID) bool) (sources []holder) {
	for _, h := range t.holders[index] {
		if usable(h.id) && !slices.Contains(t.chain(index, h.id), asker) {
			sources = append(sources, h)
		}
	}
	return sources
}

// chain returns a node, the one that it gets a piece from, and so on.
func (t *tracker) chain(index int, id dht.ID) (chain []dht.ID) {
	for chain = []dht.ID{id}; len(chain) <= maxHolders; chain = append(chain, id) {
		at := slices.IndexFunc(t.holders[index], func(h holder) bool { return h.id == id })
		if at < 0 || t.holders[index][at].parent == "" {
			break
		}
		id = t.holders[index][at].parent
	}
	return chain
}

func (t *tracker) root(index int, id dht.ID) dht.ID {
	chain := t.chain(index, id)
	return chain[len(chain)-1]
}
