// Package proximity simulates "Probabilistic Proximity-aware Resource Location in
// Peer-to-Peer Networks Using Resource Replication" by Analoui, Sharifi and Rezvani.
package proximity

import (
	"fmt"
	"math/rand/v2"

	"github.com/pcache/pcache/internal/lab/report"
	"github.com/pcache/pcache/internal/lab/study"
	"github.com/pcache/pcache/internal/lab/trace"
)

const (
	clusterSize = 10
	queryRate   = 9.26e-3 // of one node, a second
	// practical is the broadcast probability that the paper recommends.
	practical = 0.7
	zipfAlpha = 0.8

	plain      = "Without replication"
	replicated = "With replication"
)

// Streams keep apart the draws made from one seed.
const (
	overlayStream = iota
	workloadStream
	protocolStream
)

const method = `%d nodes in clusters of %d make %d super-peers on a connected power-law graph. Each query is passed from
one super-peer's tables to the next, for %d hops of broadcast at most. It goes to a neighbour with the broadcast
probability times that neighbour's share of the longest link, as Vivaldi estimates them. The directory and the
replicas each have room for 1%% of the resources, and both evict by the paper's frequency × recency.

The paper gives no workload. Here %d resources have one random owner each and Zipf popularity with exponent %g.
%d queries from random super-peers warm the caches and the next %d are measured. Values are means over %d seeds, ± one
standard deviation. The paper's values are those that its text quotes.`

// scale is the size of every run.
type scale struct{ superPeers, resources, warmUp, measured int }

// scenario is one run, but for its seed.
type scenario struct {
	scale
	protocol
	alpha float64
	// overlays has one for each seed.
	overlays []overlay
	blind    bool
}

// outcome is what a run measured, once warm.
type outcome struct {
	tally
	superPeers int
}

func (o outcome) foundShare() float64 { return ratio(o.found, o.queries) }
func (o outcome) missRatio() float64  { return ratio(o.misses, o.lookups) }
func (o outcome) meanHops() float64   { return ratio(o.hops, o.found) }
func (o outcome) meanDelay() float64  { return o.delay / float64(o.found) }
func (o outcome) meanCopies() float64 { return ratio(o.copies, o.queries) }

// involved is the paper's F, which leaves out the source.
func (o outcome) involved() float64 { return ratio(o.lookups-o.queries, o.queries*(o.superPeers-1)) }

// megabits counts a byte twice, as the paper does: going out and coming in.
func (o outcome) megabits() float64 {
	return 2 * 8 * ratio(o.bytes, o.queries) * queryRate * float64(o.superPeers*clusterSize) / 1e6
}

func ratio(a, b int) float64 { return float64(a) / float64(b) }

var measures = []struct {
	name, title, label, note string
	of                       func(outcome) float64
}{
	{"found", "Queries that find their resource", "Share found", "The paper's figure 7.", outcome.foundShare},
	{"involved", "Super-peers involved in a query", "Share involved", "The paper's figure 7.", outcome.involved},
	{"misses", "Cache misses", "Miss ratio",
		"The paper's figure 8: the share of a query's arrivals at which neither index nor directory knows the resource.", outcome.missRatio},
	{"hops", "Hops to the nearest answer", "Hops", "The paper's figure 9, over the queries that find one.", outcome.meanHops},
	{"bandwidth", "Bandwidth of all super-peers", "Mbit/s",
		"The paper's figure 10: queries and answers, in and out. Copying a replica is not counted.", outcome.megabits},
}

// Paper reruns the paper's experiments, then varies what it leaves open.
func Paper(s study.Settings) report.Report {
	size := study.Pick(s, scale{1000, 2000, 10_000, 5000}, scale{100, 500, 1000, 500})
	r := report.Report{
		Title: "Proximity-aware location",
		Method: fmt.Sprintf(method, size.superPeers*clusterSize, clusterSize, size.superPeers, ttl,
			size.resources, zipfAlpha, size.warmUp, size.measured, s.Seeds),
	}

	s.Begin("Vivaldi coordinates")
	normal := study.Each(s, func(seed uint64) overlay { return newOverlay(size.superPeers, normalLatencies, seed) })
	plane := study.Each(s, func(seed uint64) overlay { return newOverlay(size.superPeers, planeLatencies, seed) })
	r.Tables = append(r.Tables, coordinateErrors(normal, plane))

	room := size.resources / 100
	base := scenario{
		scale: size, alpha: zipfAlpha, overlays: normal,
		protocol: protocol{broadcast: practical, directory: room, replicas: room, eviction: frequencyTimesRecency},
	}
	s.Begin("Broadcast probability")
	r.Figures = sweep(s, base)
	if !s.Small {
		quote(&r)
	}
	s.Begin("Variations")
	r.Tables = append(r.Tables, variations(s, base, plane))
	return r
}

func (c scenario) withoutReplication() scenario {
	c.replicas = 0
	return c
}

// run gives every scenario of a seed the same owners and sources, so that they differ by protocol alone.
func (c scenario) run(s study.Settings) []outcome {
	return study.Each(s, func(seed uint64) outcome {
		queries, err := trace.Zipf(c.alpha, c.resources, c.warmUp+c.measured, seed)
		if err != nil {
			panic(err) // its arguments are this file's constants
		}
		workload, random := rand.New(rand.NewPCG(seed, workloadStream)), rand.New(rand.NewPCG(seed, protocolStream))
		owners := make([]int, c.resources)
		for resource := range owners {
			owners[resource] = workload.IntN(c.superPeers)
		}
		o := c.overlays[seed-s.Seed]
		if c.blind {
			o = o.blind(random)
		}
		n := newNetwork(o, c.protocol, owners, random)
		for i, resource := range queries.Requests {
			if i == c.warmUp {
				n.tally = tally{}
			}
			n.query(workload.IntN(c.superPeers), int(resource))
		}
		return outcome{n.tally, c.superPeers}
	})
}

func sweep(s study.Settings, c scenario) []report.Figure {
	figures := make([]report.Figure, len(measures))
	for i, m := range measures {
		figures[i] = report.Figure{Name: m.name, Title: m.title, Note: m.note, XLabel: "Broadcast probability", YLabel: m.label}
	}
	for _, p := range study.Pick(s, []float64{0.1, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 0.9, 1}, []float64{0.2, practical, 1}) {
		c.broadcast = p
		without, with := c.withoutReplication().run(s), c.run(s)
		for i, m := range measures {
			figures[i].Add(plain, p, study.Spread(without, m.of))
			figures[i].Add(replicated, p, study.Spread(with, m.of))
		}
	}
	return figures
}

// quote adds the values in the paper's text. Its bandwidths would flatten the plot, and its hop ratio has no unit in common.
func quote(r *report.Report) {
	r.Figure("found").AddReference("Paper's model", practical, 0.97)
	r.Figure("involved").AddReference("Paper's model", practical, 0.12)
	r.Figure("misses").AddReference("Paper, without", 0.8, 0.9)
	r.Figure("misses").AddReference("Paper, with", 0.8, 0.72)
}

func coordinateErrors(normal, plane []overlay) report.Table {
	t := report.Table{
		Title: "Vivaldi's error",
		Note: fmt.Sprintf("Median relative error over all pairs, after %d pings from each super-peer. "+
			"The paper draws each pair's latency independently. The plane is ours alone.", vivaldiRounds),
	}
	t.Add("Latencies", "Mean degree", "Vivaldi", "Always guessing the mean")
	add := func(name string, overlays []overlay) {
		t.Add(name,
			study.Spread(overlays, overlay.meanDegree).String(),
			study.Spread(overlays, func(o overlay) float64 { return o.rtt.medianError(o.estimate) }).String(),
			study.Spread(overlays, func(o overlay) float64 {
				return o.rtt.medianError(func(_, _ int) float64 { return meanRTT })
			}).String())
	}
	add("Normal, as in the paper", normal)
	add("Plane", plane)
	return t
}

func variations(s study.Settings, base scenario, plane []overlay) report.Table {
	t := report.Table{
		Title: "Variations",
		Note:  fmt.Sprintf("Ours alone, at a broadcast probability of %g. Shuffled coordinates know nothing of latency.", practical),
	}
	head := []string{"Scenario", "Replication"}
	for _, m := range measures {
		head = append(head, m.label)
	}
	t.Add(append(head, "First answer, ms", "Copies a query")...)
	add := func(name, replication string, c scenario) {
		outcomes := c.run(s)
		row := []string{name, replication}
		for _, m := range measures {
			row = append(row, study.Spread(outcomes, m.of).String())
		}
		t.Add(append(row, study.Spread(outcomes, outcome.meanDelay).String(), study.Spread(outcomes, outcome.meanCopies).String())...)
	}
	both := func(name string, c scenario) {
		add(name, "no", c.withoutReplication())
		add(name, "yes", c)
	}

	doubled, lfu, uniform, flat := base.withoutReplication(), base, base, base
	doubled.directory += base.replicas
	lfu.eviction = frequencyAlone
	uniform.alpha = 0
	flat.overlays = plane
	shuffled := flat
	shuffled.blind = true

	both("As above", base)
	add("Directory twice the size", "no", doubled)
	both("Eviction by frequency alone", lfu)
	both("Uniform popularity", uniform)
	both("Plane", flat)
	add("Plane, coordinates shuffled", "yes", shuffled)
	return t
}
