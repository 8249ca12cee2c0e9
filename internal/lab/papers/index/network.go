package index

import (
	"cmp"
	"math"
	"slices"

	"github.com/pcache/pcache/internal/lab/sim"
)

const (
	// The paper's workload.
	queryEvery = 20.0
	keyRange   = 65536
	mu, sigma  = 0.82, 2.9
	// hopTime is ours. As every message takes the same, they arrive in the order of sending.
	hopTime = 0.05
)

// message is a lookup on its way to the home, or a reply.
type message struct {
	arrives    float64
	to, origin sim.Node
	key        uint32
	reply      bool
	born       float64 // of a reply's index
}

// outcome is what a run counted.
type outcome struct {
	queries, forwards int
	// replies is how many each peer sent, as a home or from its cache.
	replies []int
	// oldest is the greatest age of an index that was given out.
	oldest float64
}

// network is Chord with a cache on each peer. With no policy it has none.
type network struct {
	overlay  *sim.Overlay
	policy   *policy
	caches   []cache
	keys     []uint64
	inFlight []message
	outcome
}

func run(peers, rounds int, p *policy, seed uint64) outcome {
	random := sim.NewRandom(seed, 1)
	n := &network{overlay: sim.Chord(sim.RandomIDs(peers, random), random), policy: p, caches: make([]cache, peers), outcome: outcome{replies: make([]int, peers)}}
	for range keyRange {
		n.keys = append(n.keys, random.Uint64())
	}
	turns := make([]message, peers)
	for peer := range sim.Node(peers) {
		n.caches[peer].entries = map[uint32]*entry{}
		turns[peer] = message{arrives: queryEvery * random.Float64(), to: peer, origin: peer}
	}
	slices.SortFunc(turns, func(a, b message) int { return cmp.Compare(a.arrives, b.arrives) })
	for round := range rounds {
		for _, query := range turns {
			query.arrives += float64(round) * queryEvery
			query.key = uint32(math.Mod(math.Exp(mu+sigma*random.NormFloat64()), keyRange))
			n.deliverUntil(query.arrives)
			n.queries++
			n.receiveLookup(query)
		}
	}
	n.deliverUntil(math.Inf(1))
	return n.outcome
}

func (n *network) deliverUntil(now float64) {
	for len(n.inFlight) > 0 && n.inFlight[0].arrives <= now {
		m := n.inFlight[0]
		if n.inFlight = n.inFlight[1:]; !m.reply {
			n.receiveLookup(m)
		} else if n.policy != nil {
			for _, waiting := range n.caches[m.to].fill(n.policy, m.key, m.born, m.arrives) {
				n.answer(m, waiting, m.born)
			}
		}
	}
}

func (n *network) receiveLookup(m message) {
	key := n.keys[m.key]
	home := n.overlay.Home(key)
	if m.to == home {
		n.answer(m, m.origin, m.arrives)
		return
	}
	if n.policy != nil {
		switch e := n.caches[m.to].visit(n.policy, m.key, m.arrives); {
		case e.filled:
			n.answer(m, m.origin, e.born)
			return
		case e.frequency > n.policy.threshold:
			// This peer asks in its own name, to learn the index too.
			if e.pending = append(e.pending, m.origin); len(e.pending) > 1 && !n.policy.noPending {
				return
			}
			m.origin = m.to
		}
	}
	n.forwards++
	m.arrives, m.to = m.arrives+hopTime, n.overlay.Next(m.to, key, home)
	n.inFlight = append(n.inFlight, m)
}

// answer has the peer that m reached give an index to another, or to itself.
func (n *network) answer(m message, to sim.Node, born float64) {
	if n.oldest = max(n.oldest, m.arrives-born); to != m.to {
		n.replies[m.to]++
		n.inFlight = append(n.inFlight, message{arrives: m.arrives + hopTime, to: to, key: m.key, reply: true, born: born})
	}
}
