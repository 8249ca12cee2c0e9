package dht

import (
	"flag"
	"slices"
	"strconv"
	"testing"
	"time"

	"github.com/pcache/pcache/internal/keyspace"
)

var clusterSize = flag.Int("nodes", 30, "size of the cluster that starts at once")

// misrouted routes keys greedily from every node, and returns the share that
// misses the closest node, with the mean number of hops.
func misrouted(nodes []*instance) (share, hops float64) {
	const keys = 200
	byID := make(map[ID]*instance)
	for _, o := range nodes {
		byID[o.id] = o
	}
	for i := range keys {
		key := keyspace.Of(strconv.Itoa(i))
		home := slices.MinFunc(nodes, func(a, b *instance) int { return key.Compare(a.Self().Key, b.Self().Key) })
		for _, at := range nodes {
			for at != nil {
				next := at.Self()
				for _, c := range at.Peers() {
					if key.Distance(c.Key) < key.Distance(next.Key) {
						next = c
					}
				}
				if next.ID == at.id {
					break
				}
				at = byID[next.ID]
				hops++
			}
			if at != home {
				share++
			}
		}
	}
	routes := float64(keys * len(nodes))
	return share / routes, hops / routes
}

func knowNeighbours(nodes []*instance) bool {
	for _, o := range nodes {
		nearest := slices.SortedFunc(slices.Values(nodes), func(a, b *instance) int {
			return o.Self().Key.Compare(a.Self().Key, b.Self().Key)
		})[1:min(len(nodes), BucketSize+1)]
		if !slices.EqualFunc(nearest, o.neighbours(), func(a *instance, c Contact) bool { return a.id == c.ID }) {
			return false
		}
	}
	return true
}

func TestCrowdedJoin(t *testing.T) {
	nodes := []*instance{start(t, Config{})}
	for len(nodes) < *clusterSize {
		nodes = append(nodes, prepare(t, Config{Join: via(nodes[0])}))
	}
	began := time.Now()
	for _, o := range nodes {
		o.Start()
	}
	routes := func(when string) {
		t.Helper()
		share, hops := misrouted(nodes)
		var peers, conns int
		for _, o := range nodes {
			peers += len(o.Peers())
			conns += o.Connections()
		}
		t.Logf("%s, at %v: %.2f%% misrouted, %.2f hops, %d peers and %d connections a node",
			when, time.Since(began), 100*share, hops, peers/len(nodes), conns/len(nodes))
		if share > 0.001 {
			t.Errorf("%s: %.2f%% of routes miss the home", when, 100*share)
		}
	}
	within(t, 10*patience, "all are ready", func() bool {
		return !slices.ContainsFunc(nodes, func(o *instance) bool { return !o.Ready() })
	})
	routes("ready")
	eventually(t, "neighbours know each other", func() bool { return knowNeighbours(nodes) })
	routes("settled")

	for _, o := range nodes[:len(nodes)/3] {
		check(t, o.Close())
	}
	dead := nodes[:len(nodes)/3]
	nodes = nodes[len(dead):]
	for _, o := range nodes {
		eventually(t, "the dead leave", func() bool {
			return !slices.ContainsFunc(dead, func(other *instance) bool { return knows(o, other) })
		})
	}
	eventually(t, "the survivors know their new neighbours", func() bool { return knowNeighbours(nodes) })
	routes("a third dead")
}
