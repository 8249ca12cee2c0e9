package proximity

import (
	"math/rand/v2"
	"slices"
)

const (
	ttl = 7
	// Table 3's sizes, for a query string of 12 bytes and an answer with one address and one result.
	queryBytes  = 82 + 12
	answerBytes = 80 + 28 + 76
)

// protocol is what the super-peers agree on.
type protocol struct {
	broadcast float64
	// directory and replicas are capacities. With no room for replicas there is no replication.
	directory, replicas int
	eviction            eviction
}

type superPeer struct {
	// odds are those of forwarding to each neighbour.
	odds      []float64
	directory cache
	replicas  cache
	lastQuery int32
}

// network runs one query at a time over an overlay.
type network struct {
	overlay
	protocol
	random *rand.Rand
	owners []int // by resource
	peers  []superPeer
	// usage is by resource, then super-peer, which keeps one query's writes together in memory.
	usage [][]usage
	now   int32
	// visits is the current query's broadcast tree, in breadth-first order.
	visits []visit
	tally  tally
}

// visit is a query's first arrival at a super-peer.
type visit struct {
	peer int
	// parent is the sender's index in visits, and -1 at the source.
	parent int
	hops   int
	// delay is the time to get here and back, in ms.
	delay float64
}

// tally sums over queries. Hops and delay are those of the best answer to each that found one.
type tally struct {
	queries, found, hops int
	lookups, misses      int
	bytes, copies        int
	delay                float64
}

func newNetwork(o overlay, p protocol, owners []int, random *rand.Rand) *network {
	n := &network{overlay: o, protocol: p, random: random, owners: owners, peers: make([]superPeer, len(o.neighbours))}
	for peer, neighbours := range o.neighbours {
		odds := make([]float64, len(neighbours))
		for i, neighbour := range neighbours {
			odds[i] = o.estimate(peer, neighbour)
		}
		farthest := slices.Max(odds)
		for i := range odds {
			odds[i] *= p.broadcast / farthest
		}
		n.peers[peer] = superPeer{odds: odds}
	}
	for range owners {
		n.usage = append(n.usage, make([]usage, len(n.peers)))
	}
	return n
}

// query spreads a search from source, and returns every answer to it.
func (n *network) query(source, resource int) {
	n.now++
	n.tally.queries++
	holders := n.search(source, resource)
	if len(holders) > 0 {
		delay := holders[0].delay
		for _, holder := range holders {
			delay = min(delay, holder.delay)
			n.answer(holder, resource)
		}
		n.tally.found++
		n.tally.hops += holders[0].hops
		n.tally.delay += delay
	}
	// Counted any sooner, a newcomer's recency would be zero and no full cache would ever change.
	for _, v := range n.visits {
		u := &n.usage[resource][v.peer]
		u.frequency, u.last = u.frequency+1, n.now
	}
}

// search is the paper's QuerySearch. It returns the visits that found the resource, fewest hops first.
func (n *network) search(source, resource int) (holders []visit) {
	n.visits = append(n.visits[:0], visit{peer: source, parent: -1})
	n.peers[source].lastQuery = n.now
	for i := 0; i < len(n.visits); i++ {
		v := n.visits[i]
		peer := &n.peers[v.peer]
		n.tally.lookups++
		if n.owners[resource] == v.peer || peer.replicas.index(resource) >= 0 {
			holders = append(holders, v)
			continue
		}
		if known := peer.directory.index(resource); known >= 0 {
			n.send(i, peer.directory[known].location)
			continue
		}
		n.tally.misses++
		if v.hops >= ttl {
			continue
		}
		for j, neighbour := range n.neighbours[v.peer] {
			isSender := v.parent >= 0 && neighbour == n.visits[v.parent].peer
			if !isSender && n.random.Float64() < peer.odds[j] {
				n.send(i, neighbour)
			}
		}
	}
	return holders
}

// send passes the query on from a visit. As in Gnutella, a duplicate is paid for and dropped.
func (n *network) send(from, to int) {
	n.tally.bytes += queryBytes
	if n.peers[to].lastQuery == n.now {
		return
	}
	n.peers[to].lastQuery = n.now
	v := n.visits[from]
	n.visits = append(n.visits, visit{peer: to, parent: from, hops: v.hops + 1, delay: v.delay + n.rtt[v.peer][to]})
}

// answer is the paper's QueryFound. Those between holder and source note
// where the resource is, and the farther they are the likelier they copy it.
func (n *network) answer(holder visit, resource int) {
	n.tally.bytes += holder.hops * answerBytes
	farthest := 0.0
	for i := holder.parent; i >= 0; i = n.visits[i].parent {
		farthest = max(farthest, n.estimate(n.visits[i].peer, holder.peer))
	}
	for i := holder.parent; i > 0; i = n.visits[i].parent {
		at := n.visits[i].peer
		peer := &n.peers[at]
		cost := func(resource int) int { return n.eviction(n.usage[resource][at], n.now) }
		peer.directory.offer(entry{resource, holder.peer}, n.directory, cost)

		wanted := n.random.Float64() < n.estimate(at, holder.peer)/farthest
		if wanted && peer.replicas.index(resource) < 0 && peer.replicas.offer(entry{resource, at}, n.replicas, cost) {
			n.tally.copies++
		}
	}
}
