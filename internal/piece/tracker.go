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
	// A piece is worth waiting for if a run is within nearRun pieces of it, or gets there within a second.
	nearRun = 2 * readAhead
	// A node is slow beside one that has received slowerBy times as fast.
	slowerBy = 3
)

// tracker is what a file's home knows of who has which piece. It does no I/O, and needs its caller's lock.
type tracker struct {
	file      entry.File
	ampleRate int64
	holders   map[int]holders
	members   map[dht.ID]*member
	runs      map[uint64]*claimedRun
	// turn counts the askers that were sent to holders.
	turn                uint64
	wantedAt, settledAt time.Time

	racedAt time.Time
	// A fetcher's trials against its own connection do not use up the other nodes' turn.
	fetcherTrials, otherTrials trials
}

// trials makes trials of the origin ever rarer. Those after a stall have a shorter pause of their own.
type trials struct {
	last              time.Time
	pause, stallPause time.Duration
}

func (t *trials) allow(stalled bool, now time.Time) bool {
	if since := now.Sub(t.last); since < t.pause && (!stalled || since < t.stallPause) {
		return false
	}
	if t.last, t.pause = now, min(max(4*t.pause, 2*time.Second), time.Hour); stalled {
		t.stallPause = min(max(2*t.stallPause, timing.Stall), timing.Abandon)
	}
	return true
}

type member struct {
	contact dht.Contact
	speed   peer.Speed
	// turn is when an asker was last sent to it.
	turn uint64
	// It last asked for the piece at, on its way to until, and was sent to parent.
	at, until int
	parent    dht.ID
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
func farSlower(peak, other, ampleRate int64) bool {
	return peak > 0 && peak < min(ampleRate, other/slowerBy)
}

type claimedRun struct {
	peer.Run
	node    dht.ID
	rate    int64
	heardAt time.Time
}

func newTracker(file entry.File, ampleRate int64, now time.Time) *tracker {
	return &tracker{file: file, ampleRate: ampleRate, holders: map[int]holders{}, members: map[dht.ID]*member{}, runs: map[uint64]*claimedRun{}, wantedAt: now}
}

func (t *tracker) meet(node dht.Contact, speed peer.Speed) {
	if t.members[node.ID] == nil {
		t.members[node.ID] = &member{}
	}
	m := t.members[node.ID]
	m.contact, m.speed = node, speed
}

// expire forgets the runs that have gone silent, and old holders.
func (t *tracker) expire(now time.Time) {
	if now.Sub(t.settledAt) > timing.Crowd {
		t.settledAt = now
		for index, hs := range t.holders {
			t.holders[index] = hs.settle(now)
		}
	}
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
		t.join(q.Index, holder{id: asker.ID, since: now, complete: true})
		if next := q.Index + 1; next < q.Until && t.runOver(next) == nil && !t.held(next, asker.ID, usable) {
			return t.claim(next, q.Until, asker.ID, usable, now)
		}
		return &peer.FindPieceReply{}
	}
	return t.secondSource(q, asker.ID, usable, now)
}

// assign sends an asker to a holder, or gives it the claim.
func (t *tracker) assign(q *peer.FindPiece, asker dht.ID, usable func(dht.ID) bool, now time.Time) *peer.FindPieceReply {
	t.holders[q.Index] = t.holders[q.Index].without(func(h holder) bool { return slices.Contains(q.Failed, h.id) })
	m := t.members[asker]
	parent := m.parent
	if q.Until > 0 {
		m.at, m.until, m.parent = q.Index, q.Until, ""
	}
	if r := t.runOver(q.Index); r != nil {
		soon := q.Index-r.Next <= nearRun || int64(q.Index-r.Next)*entry.PieceSize < r.rate
		switch {
		case slices.Contains(q.Failed, r.node):
			r.Until = r.Next
		case min(q.Until, r.Until)-q.Index > readAhead && farSlower(t.members[r.node].upload(), t.members[asker].upload(), t.ampleRate):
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
		t.holders[q.Index] = t.holders[q.Index].without(func(h holder) bool { return h.id == asker })
		if q.Until <= q.Index {
			return &peer.FindPieceReply{}
		}
		return t.claim(q.Index, q.Until, asker, usable, now)
	}

	// The best is no slower than the asker, and has the fewest others to send to.
	slow := func(id dht.ID) bool {
		return slices.Contains(q.Slow, id) || t.members[id].slowerThan(q.Speed.Peak/slowerBy)
	}
	children := map[dht.ID]int{}
	for _, h := range t.holders[q.Index] {
		if h.id != asker && h.recent(now) && !slow(h.id) {
			children[h.parent]++
		}
	}
	cost := func(h holder) int {
		if slow(h.id) {
			return maxHolders + children[h.id]
		}
		return children[h.id]
	}
	best := slices.MinFunc(sources, func(a, b holder) int {
		return cmp.Or(cmp.Compare(cost(a), cost(b)), cmp.Compare(t.members[a.id].turn, t.members[b.id].turn))
	}).id
	// If the order of a chain changed from piece to piece, some nodes would send two at once and hold up all behind them.
	if parent != "" && usable(parent) && cost(holder{id: parent}) == 0 && !slices.Contains(q.Failed, parent) && t.willHave(parent, q.Index, asker, now) {
		best = parent
	}
	if q.Until > 0 {
		m.parent = best
	}
	t.join(q.Index, holder{id: asker, parent: best, since: now})
	return t.sendTo(best)
}

// willHave reports whether a node has a piece without the asker's help, or is about to ask
// for it. Then it is entered as a holder, as are those that it is likely to get it from.
func (t *tracker) willHave(id dht.ID, index int, asker dht.ID, now time.Time) bool {
	known, waiting := t.holders[index], t.holders[index].downstream(asker)
	var coming []holder
	for ; !slices.ContainsFunc(known, func(h holder) bool { return h.id == id }); id = t.members[id].parent {
		m := t.members[id]
		if id == asker || m.parent == "" || index <= m.at || index >= min(m.at+readAhead, m.until) || len(coming) == len(t.members) {
			return false
		}
		coming = append(coming, holder{id: id, parent: m.parent, since: now})
	}
	if waiting[id] {
		return false
	}
	for _, h := range coming {
		t.join(index, h)
	}
	return true
}

// secondSource names a holder that promises to be far faster than a slow source, or else allows a trial of the origin.
// Every race slows the chain that it joins, which makes others lag. So there is one at a time.
func (t *tracker) secondSource(q *peer.FindPiece, asker dht.ID, usable func(dht.ID) bool, now time.Time) *peer.FindPieceReply {
	if now.Sub(t.racedAt) < timing.RateWindow/2 || now.Sub(t.racedAt) < timing.RateWindow && !q.Lag.Stalled {
		return &peer.FindPieceReply{}
	}
	r := t.runOver(q.Index)
	if r != nil {
		t.join(q.Index, holder{id: r.node, since: now})
	}
	// While a piece is being fetched, no holder can be ahead of the node that fetches it.
	aheadAtFetcher := r != nil && (q.Lag.Stalled || r.rate >= slowerBy*q.Lag.Rate)
	var best *member
	for _, h := range t.sources(q.Index, asker, usable) {
		m := t.members[h.id]
		// Any other holder may be waiting as the asker is.
		if (h.complete || aheadAtFetcher && h.id == r.node) && h.id != q.Lag.Source && !m.slowerThan(slowerBy*q.Lag.Rate) &&
			!slices.Contains(q.Slow, h.id) && !slices.Contains(q.Failed, h.id) && (best == nil || m.turn < best.turn) {
			best = m
		}
	}
	if best != nil {
		t.racedAt = now
		return t.sendTo(best.contact.ID)
	}
	// A fast node that fetches slowly shows that the origin is what is slow.
	originIsSlow := r != nil && r.node != asker && !q.Lag.Stalled &&
		t.members[r.node].upload() >= slowerBy*q.Lag.Rate && !farSlower(t.members[r.node].upload(), q.Speed.Peak, t.ampleRate)
	turn := &t.otherTrials
	if r != nil && r.node == asker {
		turn = &t.fetcherTrials
	}
	if q.Until == 0 || originIsSlow || !turn.allow(q.Lag.Stalled, now) {
		return &peer.FindPieceReply{}
	}
	t.racedAt = now
	return &peer.FindPieceReply{Trial: true}
}

// retire ends the supply through which an asker was getting a piece, since the origin is faster.
func (t *tracker) retire(index int, asker dht.ID, stalled bool) {
	root, r := t.holders[index].root(asker), t.runOver(index)
	if r != nil {
		root, r.Until = r.node, index
		// Those that wait for its later pieces must not be taken for sources.
		for later := index + 1; later <= index+2*nearRun; later++ {
			waiting := t.holders[later].downstream(root)
			t.holders[later] = t.holders[later].without(func(h holder) bool { return waiting[h.id] && !h.complete })
		}
	}
	if m := t.members[root]; m != nil && root != asker && !stalled { // a stall is more likely the connection's fault
		m.overtaken = true
	}
	t.fetcherTrials, t.otherTrials = trials{}, trials{}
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
		t.join(r.Next, holder{id: r.node, since: now, complete: true})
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
	for index, hs := range t.holders {
		t.holders[index] = hs.without(func(h holder) bool { return !h.recent(now) })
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
			t.join(index, holder{id: node.ID, since: now, complete: true})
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

func (t *tracker) join(index int, h holder) { t.holders[index] = t.holders[index].with(h) }

func (t *tracker) runOver(index int) *claimedRun {
	for _, r := range t.runs {
		if r.Next <= index && index < r.Until {
			return r
		}
	}
	return nil
}

func (t *tracker) held(index int, asker dht.ID, usable func(dht.ID) bool) bool {
	return len(t.sources(index, asker, usable)) > 0 || slices.ContainsFunc(t.holders[index], func(h holder) bool { return h.id == asker && h.complete })
}

// sources returns the holders that an asker may read from, the earliest first. None of them waits for the asker.
func (t *tracker) sources(index int, asker dht.ID, usable func(dht.ID) bool) (sources []holder) {
	waiting := t.holders[index].downstream(asker)
	for _, h := range t.holders[index] {
		if usable(h.id) && !waiting[h.id] {
			sources = append(sources, h)
		}
	}
	return sources
}
