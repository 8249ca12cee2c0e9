package placement

import (
	"encoding/binary"
	"fmt"
	"math"
	"math/rand/v2"
	"slices"
	"testing"

	"github.com/pcache/pcache/internal/dht"
	"github.com/pcache/pcache/internal/keyspace"
)

func at(prefix uint64) (k keyspace.Key) {
	binary.BigEndian.PutUint64(k[:], prefix)
	return k
}

func TestHomeAndNearestAgreeWithBruteForce(t *testing.T) {
	random := rand.New(rand.NewPCG(1, 2))
	for range 300 {
		shift := random.IntN(keyspace.Bits - 20) // crowds the nodes into the deep buckets
		nodes := make([]dht.Contact, 1+random.IntN(20))
		for i := range nodes {
			nodes[i] = dht.Contact{ID: dht.ID(fmt.Sprint(i)), Key: at(random.Uint64() >> shift)}
		}
		var shares float64
		for _, node := range nodes {
			shares += NewView(node.Key, nodes).Share()
		}
		if shares != 1 {
			t.Fatalf("the shares add up to %f", shares)
		}
		for range 20 {
			key := at(random.Uint64())
			order := slices.SortedFunc(slices.Values(nodes), func(a, b dht.Contact) int { return key.Compare(a.Key, b.Key) })
			for _, node := range nodes {
				if got := NewView(node.Key, nodes).IsHome(key.Prefix()); got != (node.ID == order[0].ID) {
					t.Fatalf("key %s, home %s: node %s says %t", key, order[0].Key, node.Key, got)
				}
			}
			got := Nearest(key, keyspace.Everywhere, 3, func(id dht.ID) bool { return id != order[0].ID }, nodes, nodes)
			if !slices.EqualFunc(got, order[1:min(len(order), 4)], func(a, b dht.Contact) bool { return a.ID == b.ID }) {
				t.Fatalf("the nearest but for the home are %v, of %v", got, order)
			}
		}
	}
}

func TestFormerHomesAreThoseOlderThanAllNearerNodes(t *testing.T) {
	const unknown = 0
	for _, c := range []struct {
		births []int64
		first  int
		want   string
	}{
		{[]int64{5, 7, 3, 4, 1}, 1, "024"},
		{[]int64{5, 7, 3, 4, 1}, 2, "0124"},
		{[]int64{5, unknown, 6}, 1, "01"},
		{[]int64{5, 5, 5, 5, 5, 5}, 1, "0123"},
	} {
		var nodes []dht.Contact
		births, got := map[dht.ID]int64{}, ""
		for i, birth := range c.births {
			nodes = append(nodes, dht.Contact{ID: dht.ID(fmt.Sprint(i))})
			births[nodes[i].ID] = birth
		}
		for _, home := range FormerHomes(nodes, c.first, func(id dht.ID) (int64, bool) { return births[id], births[id] != unknown }) {
			got += string(home.ID)
		}
		if got != c.want {
			t.Errorf("%+v gives %s", c, got)
		}
	}
}

func TestRadiusHoldsAboutAsManyNodesAsAsked(t *testing.T) {
	const nodes, bucketSize = 1000, 20
	var all []keyspace.Key
	for i := range nodes {
		all = append(all, keyspace.Of(fmt.Sprint("node ", i)))
	}
	for _, l := range []int{1, 7, 19, 100, 500, nodes - 1} {
		var sum float64
		for i := range 20 {
			key := keyspace.Of(fmt.Sprint("url ", i))
			home := slices.MinFunc(all, key.Compare)
			var table []keyspace.Key
			var sizes [keyspace.Bits]float64
			for _, other := range all {
				if bucket := home.Bucket(other); other != home {
					if sizes[bucket]++; sizes[bucket] <= bucketSize {
						table = append(table, other)
					}
				}
			}
			radius := Radius(key, home, table, &sizes, l)
			sum += float64(len(slices.DeleteFunc(slices.Clone(all), func(n keyspace.Key) bool { return n == home || key.Distance(n) > radius })))
		}
		if mean := sum / 20; math.Abs(mean/float64(l)-1) > 0.05 {
			t.Errorf("a radius for %d holds %.1f nodes", l, mean)
		}
	}
}
