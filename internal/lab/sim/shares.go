package sim

import (
	"encoding/binary"
	"strconv"

	"github.com/pcache/pcache/internal/cluster"
	"github.com/pcache/pcache/internal/dht"
	"github.com/pcache/pcache/internal/keyspace"
	"github.com/pcache/pcache/internal/peer"
	"github.com/pcache/pcache/internal/placement"
	"github.com/pcache/pcache/internal/popularity"
	"github.com/pcache/pcache/internal/transfer"
)

// shares is the daemon's own placement and steering, with a roster that is always complete.
type shares struct {
	members []*placement.Member // by node
	nodes   map[*placement.Member]Node
	roster  *placement.Roster
	homes   map[uint32]Node
	loads   []*popularity.Load
	// told has the interval at which a node last heard that an object has replicas.
	told map[hint]int
}

type hint struct {
	asker  Node
	object uint32
}

// newShares deals the weights to the nodes in turn.
func newShares(ids IDs, weights []float64) *shares {
	s := &shares{nodes: map[*placement.Member]Node{}, homes: map[uint32]Node{}, told: map[hint]int{}}
	for n, id := range ids {
		m := &placement.Member{
			Contact: dht.Contact{ID: dht.ID(strconv.Itoa(n)), Key: keyAt(id)},
			Profile: placement.Profile{Version: 1, Weight: weights[n%len(weights)]},
		}
		s.members, s.loads, s.nodes[m] = append(s.members, m), append(s.loads, popularity.NewLoad(m.Weight)), Node(n)
	}
	s.roster = placement.NewRoster(s.members[0], s.members[1:])
	return s
}

func keyAt(prefix uint64) (key keyspace.Key) {
	binary.BigEndian.PutUint64(key[:], prefix)
	return key
}

func everyNode(dht.ID) bool { return true }

func (s *shares) home(object uint32, prefix uint64) Node {
	home, known := s.homes[object]
	if !known {
		key := keyAt(prefix)
		for _, best := range s.roster.Best(key, s.roster.Score(key), 1, everyNode) {
			home = s.nodes[best.Member]
		}
		s.homes[object] = home
	}
	return home
}

// around returns up to l holders that are nearest to a home.
func (s *shares) around(home Node, l int) (nodes []Node) {
	for _, m := range placement.Nearest(s.roster.Holders, s.members[home].Key, keyspace.Everywhere, l+1, everyNode) {
		if n := s.nodes[m]; n != home && len(nodes) < l {
			nodes = append(nodes, n)
		}
	}
	return nodes
}

// exchange is a question and its answer, which carry each end's load.
func (s *shares) exchange(a, b Node) {
	s.loads[a].Hear(string(s.members[b].ID), s.loads[b].Tell())
	s.loads[b].Hear(string(s.members[a].ID), s.loads[a].Tell())
}

// endInterval lets the daemon's default interval pass.
func (s *shares) endInterval() {
	for _, load := range s.loads {
		for range IntervalSeconds {
			load.Step()
		}
	}
}

// overMean returns the most answers that a node gave for its weight, over the mean.
func (s *shares) overMean(answers []int) float64 {
	var most, all, weights float64
	for n, m := range s.members {
		if all, weights = all+float64(answers[n]), weights+m.Weight; m.Weight > 0 {
			most = max(most, float64(answers[n])/m.Weight)
		}
	}
	return most * weights / max(all, 1)
}

// ask is the daemon's lookup. It goes to a replica that the asker has heard of, or else to the home, which may refer it to one.
func (c *Cluster) ask(from Node, object uint32) (at, home Node, hops int) {
	s := c.shares
	if home = s.home(object, c.workload.Keys[object]); from == home || c.stores[from].has(object) {
		return from, home, 0
	}
	replicas := c.someReplicas(from, home, object)
	if at, told := s.told[hint{from, object}]; told && c.intervals-at < cluster.RadiusHintTerm && len(replicas) > 0 {
		s.exchange(from, s.nodes[replicas[0]])
		return s.nodes[replicas[0]], home, 1
	}
	s.exchange(from, home)
	if len(replicas) == 0 {
		return home, home, 1
	}
	s.told[hint{from, object}] = c.intervals
	if replica := transfer.Relief(s.loads[home], replicas); replica != nil {
		s.exchange(from, s.nodes[replica])
		return s.nodes[replica], home, 2
	}
	return home, home, 1
}

// someReplicas returns a few at random, of those nearest to the home.
func (c *Cluster) someReplicas(asker, home Node, object uint32) (replicas []*placement.Member) {
	if c.tracked[object] == nil {
		return nil
	}
	s := c.shares
	for _, n := range c.tracked[object].holders {
		if n != asker && c.stores[n].has(object) {
			replicas = append(replicas, s.members[n])
		}
	}
	replicas = placement.Nearest(replicas, s.members[home].Key, keyspace.Everywhere, transfer.HolderSample, everyNode)
	c.random.Shuffle(len(replicas), func(i, j int) { replicas[i], replicas[j] = replicas[j], replicas[i] })
	return replicas[:min(len(replicas), peer.MaxNamed)]
}
