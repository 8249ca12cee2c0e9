package cluster

import (
	"cmp"
	"context"
	"errors"
	"math/rand/v2"
	"slices"

	"github.com/pcache/pcache/internal/lab/replay"
)

// Report is a replay's outcome, with what the nodes live at its end counted.
type Report struct {
	replay.Report
	Nodes int `json:"nodes"`

	// MeanHops and MaxOverMean cover the second half, when the caches are warm.
	// The latter is the busiest node's answers over the mean of all nodes.
	MeanHops    float64 `json:"mean_hops"`
	MaxOverMean float64 `json:"max_over_mean"`
	// ByChance is what MaxOverMean would be if each answer fell to a node at random.
	ByChance float64 `json:"max_over_mean_by_chance"`
	// Replicas is how many the nodes held at the end.
	Replicas int `json:"replicas"`

	// These cover the whole replay.
	RequestsByResult map[string]float64 `json:"requests_by_result"`
	AnswersByRole    map[string]float64 `json:"answers_by_role"`
	PeerBytesByKind  map[string]float64 `json:"peer_bytes_sent_by_kind"`
}

// Proxies returns a new set of the live nodes' proxies. To kill nodes during a
// replay, pass it in the replay's Config and remove each from it first.
func (c *Cluster) Proxies() *replay.Proxies {
	proxies := &replay.Proxies{}
	for _, n := range c.Live() {
		_ = proxies.Add(n.Proxy) // the cluster's own addresses are well-formed
	}
	return proxies
}

// Replay is replay.Run against the cluster's origin and, unless cfg names
// proxies, all its live nodes. A node that exited unasked is an error.
func (c *Cluster) Replay(ctx context.Context, cfg replay.Config) (Report, error) {
	cfg.Origin = c.Origin.URL
	if cfg.Proxies == nil {
		cfg.Proxies = c.Proxies()
	}
	start, err := c.snapshot(ctx)
	if err != nil {
		return Report{}, err
	}
	var half snapshot
	callersHook := cfg.Halfway
	cfg.Halfway = func(ctx context.Context) (err error) {
		if half, err = c.snapshot(ctx); err != nil || callersHook == nil {
			return err
		}
		return callersHook(ctx)
	}
	replayed, err := replay.Run(ctx, cfg)

	end, endErr := c.snapshot(context.WithoutCancel(ctx))
	report := measure(start, half, end)
	report.Report = replayed
	return report, errors.Join(cmp.Or(err, endErr), c.Err())
}

// snapshot holds metrics by run, so that a restarted node counts from zero.
type snapshot map[run]Metrics

type run struct {
	node    int
	process *process
}

func (c *Cluster) snapshot(ctx context.Context) (snapshot, error) {
	live := c.Live()
	each, err := gather(ctx, live, (*Node).Scrape)
	s := snapshot{}
	for i, metrics := range each {
		s[run{live[i].Index, live[i].process.Load()}] = metrics
	}
	return s, err
}

func measure(start, half, end snapshot) Report {
	const answered = "pcache_answered_total"
	whole, secondHalf := Metrics{}, Metrics{}
	var busiest, replicas float64
	for node, metrics := range end {
		whole.add(metrics.Since(start[node]))
		late := metrics.Since(half[node])
		secondHalf.add(late)
		busiest = max(busiest, late.Sum(answered))
		replicas += metrics.Sum("pcache_store_objects", `role="replica"`)
	}
	return Report{
		Nodes:            len(end),
		MeanHops:         ratio(secondHalf.Sum("pcache_lookup_hops_sum"), secondHalf.Sum("pcache_lookup_hops_count")),
		MaxOverMean:      ratio(busiest*float64(len(end)), secondHalf.Sum(answered)),
		ByChance:         byChance(int(secondHalf.Sum(answered)), len(end)),
		Replicas:         int(replicas),
		RequestsByResult: whole.By("result", "pcache_requests_total"),
		AnswersByRole:    whole.By("role", answered),
		PeerBytesByKind:  whole.By("kind", "pcache_peer_bytes_total", `direction="sent"`),
	}
}

// byChance deals answers to nodes at random some times over, and returns the busiest node's mean excess.
func byChance(answers, nodes int) float64 {
	const deals = 20
	random, busiest := rand.New(rand.NewPCG(1, 2)), 0
	for range deals * min(nodes, 1) {
		load := make([]int, nodes)
		for range answers {
			load[random.IntN(nodes)]++
		}
		busiest += slices.Max(load)
	}
	return ratio(float64(busiest*nodes), float64(deals*answers))
}

// ratio gives 0 for 0 ÷ 0, since JSON has no NaN.
func ratio(a, b float64) float64 {
	if b == 0 {
		return 0
	}
	return a / b
}
