package replicate

import (
	"context"
	"math/rand/v2"
	"time"

	"github.com/pcache/pcache/internal/keyspace"
	"github.com/pcache/pcache/internal/peer"
	"github.com/pcache/pcache/internal/route"
	"github.com/pcache/pcache/internal/timing"
)

// slowGossipStep is how many nodes add an interval to the pause between rounds. Each doubling of the cluster adds a bucket to every round.
const slowGossipStep = 200

// settledPause is the pause between rounds while the membership stays the same.
func (l *Loop) settledPause(nodes int) time.Duration {
	return time.Duration(min(max(nodes/slowGossipStep, 1), maxCadence)) * l.cfg.Interval
}

// unsettledPause is the pause while the membership changes. It then doubles up to settledPause.
// A large cluster is seldom settled, and its hurry would feed an overload.
func (l *Loop) unsettledPause(nodes int) time.Duration {
	if nodes >= 2*slowGossipStep {
		return l.settledPause(nodes)
	}
	return min(time.Duration(cadence(nodes))*time.Second, l.cfg.Interval)
}

// gossip exchanges totals, purges and members with one member of each bucket, in rounds.
func (l *Loop) gossip() {
	timer := time.NewTimer(rand.N(l.cfg.Interval))
	defer timer.Stop()
	var last time.Time
	for size, pause, settled := 1, l.unsettledPause(1), false; ; {
		select {
		case <-l.lifetime.Done():
			return
		case <-l.changed:
			// A node that has been away hears at once of the purges that it missed.
			pause, settled = l.unsettledPause(size), false
			timer.Reset(time.Until(last.Add(pause)))
			continue
		case <-timer.C:
		}
		if settled && l.resting(time.Since(last)) {
			timer.Reset(pause)
			continue
		}
		last = time.Now()
		l.gossipRound(pause)
		was := size
		pause, settled = min(2*pause, l.settledPause(size)), pause >= l.settledPause(size)
		if size = l.Estimates().Size; size != was {
			pause, settled = l.unsettledPause(size), false
		}
		timer.Reset(time.Until(last.Add(pause)))
	}
}

// resting reports whether a round can be left out. A large cluster with no demand has nothing new to say.
func (l *Loop) resting(sinceLast time.Duration) bool {
	l.mu.Lock()
	defer l.mu.Unlock()
	totals := l.census.Cluster()
	return totals.Lookups == 0 && totals.Objects == 0 && sinceLast < time.Duration(cadence(l.nodes()))*l.cfg.Interval-l.cfg.Interval/2
}

// gossipRound goes from the nearest bucket outward, since what this node tells
// a far one includes what it has just heard. It passes over a bucket that
// has spoken in the second half of the pause.
func (l *Loop) gossipRound(pause time.Duration) {
	const tries = 2
	for bucket := keyspace.Bits - 1; bucket >= 0; bucket-- {
		members := l.router.Informants(bucket)
		l.mu.Lock()
		if len(members) == 0 {
			l.census.Hear(bucket, nil)
		}
		// If the bucket counts fewer nodes than the table lists, some of those may have fallen silent.
		size := int(l.census.Sizes()[bucket])
		doubtful := size > 0 && size < len(members)
		if len(members) == 0 || !doubtful && time.Since(l.heard[bucket]) < pause/2 {
			l.mu.Unlock()
			continue
		}
		if doubtful {
			members = members[rand.N(len(members)):]
		}
		word := &peer.Gossip{Totals: l.census.Tell(bucket)}
		l.mu.Unlock()

		word.Purges, word.Prefixes, word.Members = l.entries.Ledger.Digests(), l.entries.Ledger.PrefixDigest(), l.router.MembersDigest(bucket)
		reply, err := route.AskAny(l.lifetime, l.router, members[:min(len(members), tries)], word, timing.ControlAnswer)
		if err != nil {
			continue
		}
		l.cfg.Purger.ApplyPrefixes(reply.Prefixes...)
		if l.cfg.Purger.Apply(reply.Purges...); reply.Totals != nil && reply.Totals.Valid() {
			l.mu.Lock()
			l.census.Hear(bucket, reply.Totals)
			l.mu.Unlock()
		}
		if !l.router.HasList(bucket, reply.Members) {
			l.router.FetchList(l.lifetime, bucket)
		}
	}
}

func (l *Loop) answerGossip(_ context.Context, asker peer.Asker, word *peer.Gossip) *peer.GossipReply {
	bucket := l.router.Self().Key.Bucket(asker.ID.Key())
	reply := &peer.GossipReply{Purges: l.entries.Ledger.Missing(word.Purges), Members: l.router.MembersDigest(bucket)}
	agreed := l.entries.Ledger.Digests() == word.Purges && l.router.HasList(bucket, word.Members)
	if !asker.Older && word.Prefixes != l.entries.Ledger.PrefixDigest() {
		reply.Prefixes, agreed = l.entries.Ledger.Prefixes(), false
	}

	l.mu.Lock()
	defer l.mu.Unlock()
	if word.Totals.Valid() {
		l.census.Hear(bucket, &word.Totals)
		if agreed { // else this node must ask in turn, for the purges or the members that it lacks
			l.heard[bucket] = time.Now()
		}
	}
	totals := l.census.Tell(bucket)
	reply.Totals = &totals
	return reply
}
