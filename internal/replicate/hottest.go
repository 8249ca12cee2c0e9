package replicate

import (
	"bytes"
	"cmp"
	"slices"

	"github.com/pcache/pcache/internal/entry"
	"github.com/pcache/pcache/internal/keyspace"
)

// Hot is an entry in demand that this node holds as home or replica.
type Hot struct {
	Entry *entry.Entry
	// Rate is the requests in a second that all its holders answer.
	Rate float64
	// Replicas is how many its home has asked for. A replica is told only the
	// radius, so there it is as many as this node knows to be within that.
	Replicas int
}

// candidate is an entry that Hottest may list.
type candidate struct {
	id       entry.ID
	rate     float64
	replicas int
	// centre and radius are set for a lease.
	centre keyspace.Key
	radius keyspace.Distance
}

// hotter breaks ties by key, so that equals keep their order from call to call.
func hotter(a, b candidate) int {
	return cmp.Or(cmp.Compare(b.rate, a.rate), bytes.Compare(a.id.Key[:], b.id.Key[:]))
}

// Hottest returns up to n entries, the most requested first.
func (l *Loop) Hottest(n int) []Hot {
	var hottest []Hot
	// Some of the candidates may have been purged or evicted.
	for _, d := range l.mostDemanded(2 * n) {
		if len(hottest) == n {
			break
		}
		e := l.entries.Get(d.id)
		if e == nil || slices.ContainsFunc(hottest, func(h Hot) bool { return h.Entry.ID == d.id }) {
			continue
		}
		if d.radius > 0 {
			// One of those is the home.
			for _, m := range l.router.Roster().Holders {
				if d.centre.Distance(m.Key) <= d.radius {
					d.replicas++
				}
			}
			d.replicas = max(d.replicas-1, 1)
		}
		hottest = append(hottest, Hot{e, d.rate / l.cfg.Interval.Seconds(), d.replicas})
	}
	return hottest
}

// mostDemanded keeps only the best n as it goes.
func (l *Loop) mostDemanded(n int) []candidate {
	best := make([]candidate, 0, n+1)
	consider := func(d candidate) {
		if len(best) == n && (n == 0 || d.rate < best[n-1].rate) {
			return
		}
		at, _ := slices.BinarySearchFunc(best, d, hotter)
		best = slices.Insert(best, at, d)
		best = best[:min(len(best), n)]
	}
	l.mu.Lock()
	defer l.mu.Unlock()
	for id, t := range l.tracked {
		consider(candidate{id: id, rate: t.rate.PerInterval(), replicas: t.replicas})
	}
	for id, held := range l.leases {
		consider(candidate{id: id, rate: held.rate, centre: held.centre, radius: held.radius})
	}
	return best
}
