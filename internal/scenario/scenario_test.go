// Package scenario runs whole clusters under a fake clock and over an in-memory network.
// A seed picks the cluster, its faults and its requests. Every answer is checked against the origin's history.
package scenario

import (
	"flag"
	"fmt"
	"maps"
	"net/http"
	"slices"
	"testing"
	"testing/synctest"
	"time"

	"github.com/pcache/pcache/internal/keyspace"
	"github.com/pcache/pcache/internal/metrics"
	"github.com/pcache/pcache/internal/origin"
	"github.com/pcache/pcache/internal/piece"
	"github.com/pcache/pcache/internal/timing"
)

var (
	firstSeed = flag.Uint64("first", 0, "the first seed")
	seeds     = flag.Uint64("seeds", 4, "how many seeds to run")
	runFor    = flag.Duration("for", time.Hour, "start no further seed after this time")
	showLog   = flag.Bool("log", false, "show the nodes' logs")
)

// acts each begin in a settled cluster. Every seed plays all of them, in its own order.
var acts = map[string]func(*world){
	"a crowd":                       crowd,
	"a crowd that cannot share":     privateCrowd,
	"the claimant fails":            claimantFails,
	"a holder fails in mid-body":    holderFails,
	"ranges ahead of a download":    rangesAhead,
	"an old answer comes late":      oldAnswerComesLate,
	"a purge":                       func(w *world) { outdate(w, (*member).purge) },
	"a PUT":                         func(w *world) { outdate(w, (*member).put) },
	"a purge while nodes are out":   purgeWhileAway,
	"a PUT while the home is out":   putWhileHomeIsAway,
	"a PUT while the holder is out": putWhileHolderIsAway,
	"a stand-in gives way":          standInGivesWay,
	"a download loses its readers":  downloadLosesItsReaders,
	"a crowd on a file in pieces":   crowdInPieces,
	"a fetcher of pieces fails":     fetcherOfPiecesFails,
	"a storm of pieces":             stormOfPieces,
	"a hot object":                  hotObject,
	"a storm":                       storm,
}

func TestScenarios(t *testing.T) {
	start := time.Now()
	for seed := *firstSeed; seed < *firstSeed+*seeds && time.Since(start) < *runFor; seed++ {
		t.Run(fmt.Sprint("seed ", seed), func(t *testing.T) {
			synctest.Test(t, func(t *testing.T) {
				w, names := newWorld(t, seed), slices.Sorted(maps.Keys(acts))
				for _, i := range w.random.Perm(len(names)) {
					acts[names[i]](w)
					if w.heal(); t.Failed() {
						t.Fatalf("in %q, with %d nodes and keep-local %t", names[i], len(w.members), w.members[0].cfg.KeepLocal)
					}
				}
			})
		})
	}
}

const large = 1100 << 10

// lasting returns a resource that stays fresh throughout.
func (w *world) lasting(size int) *resource {
	return w.publish(&resource{size: size, maxAge: time.Hour, think: 50*time.Millisecond + w.upTo(time.Second), transfer: w.upTo(time.Second)})
}

func (w *world) wantFetches(r *resource, want int) {
	if _, fetches := r.state(); fetches != want {
		w.Errorf("the origin saw %d requests for %s, want %d", fetches, r.url, want)
	}
}

// askAll asks through every node at once.
func (w *world) askAll(q request) {
	for _, q.through = range w.members {
		q.start()
	}
	w.clients.Wait()
}

// absences are the ways in which a member goes away.
var absences = []func(*member){(*member).stop, (*member).sleep}

func (w *world) fail(m *member) { pick(w, absences...)(m) }

func crowd(w *world) {
	r := w.lasting(pick(w, 100, 70_000, large))
	for range 20 {
		request{resource: r, through: w.anyMember()}.start()
		time.Sleep(w.upTo(50 * time.Millisecond))
	}
	w.clients.Wait()
	w.wantFetches(r, 1)
}

// Each waits for the first one's head, and then all go to the origin together.
func privateCrowd(w *world) {
	for claimant := range 2 { // the home, and then another node
		r := w.publish(&resource{size: 100, maxAge: time.Hour, private: true, think: time.Second})
		request{resource: r, through: w.nearest(r)[claimant]}.start()
		time.Sleep(timing.Heartbeat)
		for _, m := range slices.Repeat(w.members, 2) {
			request{resource: r, through: m, within: r.think + timing.Heartbeat}.start()
		}
		w.clients.Wait()
		w.wantFetches(r, 1+2*len(w.members))
	}
}

func claimantFails(w *world) {
	r := w.lasting(1000)
	nodes := w.nearest(r)
	claimant := pick(w, nodes[1:]...)
	request{resource: r, through: claimant, slower: 5 * time.Second, within: 2 * time.Second}.start()
	time.Sleep(time.Second)
	for _, m := range nodes {
		if m != claimant {
			request{resource: r, through: m, within: 2 * time.Second}.start()
		}
	}
	time.Sleep(time.Second)
	w.wantFetches(r, 1) // so all the others are waiting
	w.fail(claimant)
	w.clients.Wait()
	w.wantFetches(r, 2)
}

// A parallel downloader asks for the rest in ranges, as soon as it has the first response's head.
func rangesAhead(w *world) {
	for _, maxAge := range []time.Duration{0, time.Hour} {
		r := w.publish(&resource{size: large, maxAge: maxAge, transfer: timing.Range * 3 / 4})
		request{resource: r, through: w.anyMember()}.start()
		time.Sleep(r.transfer / 2)
		w.askAll(request{resource: r, offset: r.size - 1000, length: 1000})
		w.wantCopies(r, 0)

		// A slow download is not waited for, so the range takes far less time than the whole body.
		slow := w.publish(&resource{size: large, maxAge: maxAge, transfer: 20 * timing.Range})
		request{resource: slow, through: w.anyMember()}.start()
		time.Sleep(timing.Range)
		w.askAll(request{resource: slow, offset: slow.size - 1000, length: 1000, within: 2*timing.Range - slow.transfer})
	}
}

func holderFails(w *world) {
	r := w.publish(&resource{size: pick(w, 300_000, large), maxAge: time.Hour, transfer: 2 * time.Second})
	for _, m := range w.members {
		request{resource: r, through: m, within: 3*r.transfer + 3*time.Second}.start()
	}
	time.Sleep(w.upTo(r.transfer))
	w.fail(w.anyMember())
	w.clients.Wait()
}

// A download goes on for as long as a client of any node reads it, and is otherwise given up.
func downloadLosesItsReaders(w *world) {
	r := w.publish(&resource{size: large, maxAge: time.Hour, transfer: 4 * timing.Abandon})
	nodes, wanted := w.nearest(r), w.random.IntN(2) == 0
	p := nodes[1].process.Load()
	resp, err := p.core.Cache.Do(p.alive, &origin.Request{Method: http.MethodGet, URL: r.url, Header: http.Header{}})
	if err != nil {
		w.Fatal(err)
	}
	if _ = resp.Body.Close(); wanted {
		time.Sleep(w.upTo(timing.Abandon))
		request{resource: r, through: nodes[0]}.get()
	} else if time.Sleep(timing.Abandon + 10*time.Second); len(p.core.Holdings.Entries.Variants(keyspace.Of(r.url))) > 0 {
		w.Error("the download goes on")
	}
	w.wantFetches(r, 1)
}

func oldAnswerComesLate(w *world) {
	r, slow := w.lasting(1000), w.anyMember()
	home := w.nearest(r)[0]
	request{resource: r, through: slow, reload: true, slower: 5 * time.Second}.start()
	request{resource: r, through: home, reload: true, slower: 6 * time.Second}.start()
	time.Sleep(time.Second)
	generation := r.change()
	request{resource: r, through: slow, reload: true}.get()
	w.clients.Wait()
	w.askAll(request{resource: r, atLeast: generation})
}

func outdate(w *world, change func(*member, *resource) int) {
	r := w.lasting(1000)
	w.askAll(request{resource: r})
	// This must not bring the old one back. If its 304 confirms a copy that is gone by then, it asks again.
	request{resource: r, through: w.anyMember(), reload: true, slower: time.Second, within: 3 * time.Second}.start()
	time.Sleep(100 * time.Millisecond)
	generation := change(pick(w, w.nearest(r)[1:]...), r)
	for _, m := range w.members {
		if role, _ := m.holding(r); role != "" {
			w.Errorf("%s still holds %s as %s", m.addr, r.url, role)
		}
	}
	w.askAll(request{resource: r, atLeast: generation, within: 2 * time.Second})
	w.askAll(request{resource: r, atLeast: generation})
}

func purgeWhileAway(w *world) {
	for _, leave := range absences {
		r := w.lasting(1000)
		nodes := w.nearest(r)
		w.askAll(request{resource: r})
		nodes[0].stop()
		leave(nodes[1])
		generation := pick(w, nodes[2:]...).purge(r)
		time.Sleep(w.upTo(20 * time.Second))
		w.heal()
		request{resource: r, through: nodes[0], atLeast: generation}.get()
		w.askAll(request{resource: r, atLeast: generation})
	}
}

func putWhileHomeIsAway(w *world) {
	for _, leave := range absences {
		r := w.lasting(1000)
		nodes := w.nearest(r)
		request{resource: r, through: nodes[0]}.get()
		leave(nodes[0])
		time.Sleep(w.upTo(2 * time.Second))
		writer := pick(w, nodes[1:]...)
		generation := writer.put(r)
		if w.random.IntN(2) == 0 {
			writer.stop()
		}
		time.Sleep(w.upTo(20 * time.Second))
		w.heal()
		w.askAll(request{resource: r, atLeast: generation})
	}
}

// The holder's clock is ahead, so its version alone does not show that its copy is from before the change.
func putWhileHolderIsAway(w *world) {
	r := w.lasting(1000)
	nodes := w.nearest(r)
	home, holder := nodes[0], nodes[1]
	holder.sleep()
	clock := &holder.process.Load().core.Holdings.Entries.Ledger.Clock
	clock.Observe(clock.Next() + uint64((6 * time.Second).Milliseconds())) // the time catches up before the next act
	request{resource: r, through: holder, within: 2 * time.Second}.get()
	generation := home.put(r)
	w.heal()
	request{resource: r, through: home, atLeast: generation}.get()
	w.askAll(request{resource: r, atLeast: generation})
}

// A node that answered while the home was away must not go on taking itself for the home.
func standInGivesWay(w *world) {
	r := w.lasting(1000)
	nodes := w.nearest(r)
	home, standIn := nodes[0], nodes[1]
	request{resource: r, through: standIn}.get()
	home.stop()
	time.Sleep(2 * probeEvery)
	request{resource: r, through: standIn}.get()
	w.heal()
	generation := r.change()
	request{resource: r, through: standIn, reload: true}.get()
	if role, _ := standIn.holding(r); role == "home" {
		w.Errorf("%s still calls itself the home", standIn.addr)
	}
	request{resource: r, through: home, atLeast: generation}.get()
}

func hotObject(w *world) {
	r := w.publish(&resource{size: 1000, maxAge: time.Hour})
	nodes := w.nearest(r)
	replicas := func() (count int) {
		_, atHome := nodes[0].holding(r)
		for _, m := range nodes[1:] {
			if role, version := m.holding(r); role == "replica" {
				if count++; version != atHome {
					w.Errorf("%s has version %d, and the home %d", m.addr, version, atHome)
				}
			}
		}
		return count
	}
	for range 60 {
		request{resource: r, through: nodes[0]}.get()
		time.Sleep(50 * time.Millisecond)
	}
	if got := replicas(); got != len(nodes)-1 {
		w.Errorf("%d replicas among %d nodes", got, len(nodes))
	}
	generation := r.change()
	request{resource: r, through: w.anyMember(), reload: true}.get()
	time.Sleep(time.Second)
	for _, m := range nodes {
		if result := (request{resource: r, through: m, atLeast: generation}).get(); result != metrics.LocalHit {
			w.Errorf("%s answers with a %s", m.addr, result)
		}
	}
	w.wantFetches(r, 2)
	replicas()

	// The leases of a home that nobody can reach lapse, or pass to the next home.
	nodes[0].sleep()
	time.Sleep(25 * time.Second)
	for _, m := range nodes[1:] {
		if role, _ := m.holding(r); role == "replica" {
			w.Errorf("%s still holds a replica", m.addr)
		}
	}
	if location, err := nodes[2].process.Load().core.Locator.Locate(w.Context(), keyspace.Of(r.url)); err != nil || location.Home.ID != nodes[1].id {
		w.Errorf("the next home is %v, %v", location.Home.Addrs, err)
	}
}

// storm mixes requests and changes with faults of every kind.
func storm(w *world) {
	var resources []*resource
	for range 6 {
		r := w.publish(&resource{
			size: pick(w, 10, 5000, 5000, 300_000, large), maxAge: pick(w, 2*time.Second, time.Hour), private: w.random.IntN(6) == 0,
			think: w.upTo(300 * time.Millisecond), transfer: w.upTo(time.Second),
		})
		resources = append(resources, r)
	}
	w.storm(resources, 150, 90)
}

// storm takes so many steps. Those whose draw from 0 to 99 is above rangesAbove ask for ranges.
func (w *world) storm(resources []*resource, steps, rangesAbove int) {
	purged := map[*resource]int{}
	for range steps {
		time.Sleep(w.upTo(200 * time.Millisecond))
		r, m := pick(w, resources...), w.anyMember()
		switch draw := w.random.IntN(100); {
		case draw < 12:
			w.anyFault(m)
		case m.process.Load() == nil:
			m.start()
		case draw < 30 && r.size > piece.MinFileSize && w.random.IntN(2) == 0:
			m.evictPiece(r)
		case draw < 15:
			r.change()
		case draw < 18:
			purged[r] = m.purge(r)
		case draw < 21:
			m.put(r)
		default:
			q := request{resource: r, through: m, reload: draw < 28, within: stormDelay}
			if draw > rangesAbove {
				q.offset = w.random.IntN(r.size)
				q.length = 1 + w.random.IntN(r.size-q.offset)
			}
			q.start()
		}
	}
	w.heal()
	for _, r := range resources {
		w.askAll(request{resource: r, atLeast: purged[r], within: 4 * time.Second})
	}
}

// stormDelay is less than a claim lasts, so that no waiter may have been forgotten.
const stormDelay = timing.Claim - 3*time.Second

func (w *world) anyFault(m *member) {
	switch w.random.IntN(6) {
	case 0:
		m.stop()
	case 1:
		m.sleep()
	case 2:
		side := map[*host]bool{}
		for _, m := range w.members {
			side[m.host] = w.random.IntN(2) == 0
		}
		w.network.setCut(func(a, b *host) bool { return side[a] != side[b] })
	case 3:
		w.network.resetAll(m.host)
	case 4:
		m.delay.Store(int64(w.upTo(300 * time.Millisecond)))
	case 5:
		w.network.setCut(nil)
	}
}
