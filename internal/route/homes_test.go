package route

import (
	"slices"
	"testing"

	"github.com/pcache/pcache/internal/dht"
	"github.com/pcache/pcache/internal/keyspace"
	"github.com/pcache/pcache/internal/peer"
)

func TestALostHomesReplicasAreSoughtAmongRunners(t *testing.T) {
	far := farNodes(60)
	home := far[0]
	slices.SortFunc(far, func(a, b dht.Contact) int { return home.Key.Compare(a.Key, b.Key) })
	// Its nearest neighbours weigh nothing, so its first replica is on the next one. That is the youngest, and so no former home.
	replica := far[heirs+1]
	var listed []peer.Member
	for i, c := range far {
		profile := weighs(1, 1)
		switch profile.Born = int64(len(far) - i); {
		case i == 0:
			profile = weighs(1e9, 1)
		case i <= heirs:
			profile = weighs(0, 1)
		}
		listed = append(listed, word(c, profile))
	}
	r, _ := routerWith(home)
	r.takeList(0, listed)
	for _, url := range []string{"a", "b", "c"} {
		asked := r.FormerHomes(keyspace.Of(url), peer.Asker{Avoid: []dht.ID{home.ID}})
		if !slices.ContainsFunc(asked, func(c dht.Contact) bool { return c.ID == replica.ID }) {
			t.Errorf("the replica of %s is not among the %d nodes that are asked", url, len(asked))
		}
	}
}
