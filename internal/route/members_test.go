package route

import (
	"crypto/sha256"
	"fmt"
	"log/slog"
	"slices"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/pcache/pcache/internal/dht"
	"github.com/pcache/pcache/internal/keyspace"
	"github.com/pcache/pcache/internal/metrics"
	"github.com/pcache/pcache/internal/peer"
	"github.com/pcache/pcache/internal/placement"
	"github.com/pcache/pcache/internal/purge/ledger"
)

// fixedTable is an overlay whose peers never change, and which opens no stream.
type fixedTable struct {
	Alone
	peers []dht.Contact
	lost  atomic.Pointer[[]keyspace.Key]
	// probed is the last contact that Readdress was given.
	probed dht.Contact
}

func (*fixedTable) Self() dht.Contact      { return node("self") }
func (o *fixedTable) Peers() []dht.Contact { return o.peers }
func (o *fixedTable) Lost() []keyspace.Key { return *o.lost.Load() }

func (o *fixedTable) Readdress(c dht.Contact, _ int64) { o.probed = c }

func (o *fixedTable) lose(keys ...keyspace.Key) { o.lost.Store(&keys) }

func node(name any) dht.Contact {
	digest := sha256.Sum256(fmt.Append(nil, name))
	id := dht.ID("\x12\x20" + string(digest[:]))
	return dht.Contact{ID: id, Key: id.Key()}
}

// farNodes returns n nodes of bucket 0.
func farNodes(n int) (far []dht.Contact) {
	for i := 0; len(far) < n; i++ {
		if c := node(i); node("self").Key.Bucket(c.Key) == 0 {
			far = append(far, c)
		}
	}
	return far
}

func weighs(weight float64, version int64) placement.Profile {
	return placement.Profile{Version: version, Weight: weight, Lowest: weight, Highest: weight}
}

func word(c dht.Contact, profile placement.Profile) peer.Member {
	return peer.Member{Node: peer.ContactOf(c), Profile: profile}
}

func routerWith(peers ...dht.Contact) (*Router, *fixedTable) {
	table := &fixedTable{peers: peers}
	table.lose()
	return New(Config{
		Overlay: table, Clock: new(ledger.Clock), Profile: weighs(1, 0), Interval: time.Second, Metrics: metrics.New(), Log: slog.New(slog.DiscardHandler),
	}), table
}

func inRoster(r *Router, c dht.Contact) *placement.Member {
	members := r.Roster().Members
	if i := slices.IndexFunc(members, func(m *placement.Member) bool { return m.ID == c.ID }); i >= 0 {
		return members[i]
	}
	return nil
}

func TestAMemberReturnsAfterALongSilence(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		far := farNodes(2)
		r, table := routerWith(far[0])
		r.takeList(0, []peer.Member{word(far[0], weighs(1, 1)), word(far[1], weighs(1, 1))})
		// Only this node cannot reach it, so the list never changes.
		table.lose(far[1].Key)
		r.rebuild()
		time.Sleep(2 * goneFor)
		if r.rebuild(); inRoster(r, far[1]) != nil {
			t.Error("it is a member while it is lost")
		}
		table.lose()
		if r.rebuild(); inRoster(r, far[1]) == nil {
			t.Error("it is no member once it is back")
		}
	})
}

func TestAProfileCanGoBack(t *testing.T) {
	for name, back := range map[string]placement.Profile{"its clock": weighs(0, 5), "its release": {}} {
		far := farNodes(2)
		r, _ := routerWith(far[0])
		before := []peer.Member{word(far[0], weighs(1, 9)), word(far[1], weighs(1, 9))}
		after := []peer.Member{word(far[0], back), word(far[1], back)}
		r.takeList(0, before)
		r.met(far[0].ID, &after[0])
		r.takeList(0, before)
		if got := inRoster(r, far[0]).Profile; got != back {
			t.Errorf("%s went back, and an outdated list overruled a peer's own word: %+v", name, got)
		}
		r.takeList(0, after)
		if got := inRoster(r, far[1]).Profile; got != back {
			t.Errorf("%s went back, and a member outside the table stays as it was: %+v", name, got)
		}
	}
}

func TestAPeerIsGreetedAgainIfAListDisagrees(t *testing.T) {
	p := farNodes(1)[0]
	r, _ := routerWith(p)
	r.met(p.ID, new(word(p, weighs(1, 9))))
	r.takeList(0, []peer.Member{word(p, placement.Profile{})})
	if strangers, _ := r.unasked(); len(strangers) != 1 {
		t.Error("it is not asked which is right")
	}
}

func TestALostMemberIsProbedWhereItIsListed(t *testing.T) {
	far := farNodes(2)
	before, after := far[1], far[1]
	before.Addrs, after.Addrs = []string{"192.0.2.1:4128"}, []string{"192.0.2.2:4128"}
	old := []peer.Member{word(far[0], weighs(1, 1)), word(before, weighs(1, 1))}
	restarted := []peer.Member{old[0], word(after, weighs(1, 2))}
	for name, story := range map[string]func(r *Router, lose func()){
		"lost, then listed": func(r *Router, lose func()) { lose(); r.takeList(0, restarted) },
		"listed, then lost": func(r *Router, lose func()) { r.takeList(0, restarted); lose() },
		"listed while its old connection seemed well": func(r *Router, lose func()) {
			r.members.greeted[before.ID] = true
			r.takeList(0, restarted)
			lose()
			if !r.HasList(0, digestOf(far[0].Key, 1)^digestOf(after.Key, 2)) {
				r.takeList(0, restarted)
			}
		},
	} {
		r, table := routerWith(far[0])
		r.takeList(0, old)
		story(r, func() { table.lose(before.Key); r.rebuild() })
		if !slices.Equal(table.probed.Addrs, after.Addrs) {
			t.Errorf("%s: it is probed at %v", name, table.probed.Addrs)
		}
	}
}
