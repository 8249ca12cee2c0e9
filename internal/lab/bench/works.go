package bench

import "context"

const (
	kib = 1 << 10
	mib = 1 << 20

	connections = 32
)

// work is one comparison.
type work struct {
	name, title string
	sides       []side
	goals       []goal
}

// side is one contender in a work.
type side struct {
	name, proxy string
	prepare     trial
}

// trial starts what a side needs, and leaves it to the stage to stop.
type trial func(ctx context.Context, s *stage, proxy string) (measure, error)

// measure takes one round's sample.
type measure func(context.Context) (sample, error)

// WorkNames lists the works in the order in which they run.
func WorkNames() (names []string) {
	for _, w := range works() {
		names = append(names, w.name)
	}
	return names
}

func works() []work {
	const (
		pair, single, bare = "two nodes", "two nodes, 1 connection", "bare stream"
		busy, calm         = "320 connections", "32 connections"
		many, few          = "20,000 objects", "2,000 objects"
	)
	fastest := ProxyNames()[1:]
	return []work{
		{"hit-1k", "Hit, 1 KiB", all(hits(1, kib, connections)), []goal{
			{rate, pcached, fastest, atLeast(1.5)},
			{p99, pcached, fastest, atMost(1)},
		}},
		{"hit-64k", "Hit, 64 KiB", all(hits(1, 64*kib, connections)), []goal{{rate, pcached, fastest, atLeast(1.1)}}},
		{"hit-1m", "Hit, 1 MiB", all(hits(1, mib, connections)), []goal{{rate, pcached, []string{nginx}, atLeast(0.95)}}},
		{"hit-64m", "Hit, 64 MiB", all(hits(1, 64*mib, connections)), []goal{{rate, pcached, []string{nginx}, atLeast(0.95)}}},
		{"miss", "Miss, 1 KiB, stored", all(misses), []goal{
			{rate, pcached, []string{squid}, atLeast(1.5)},
			{rate, pcached, []string{trafficServer}, nil},
		}},
		{"trace", "The trace, cold", all(coldTrace), []goal{
			{cost, pcached, fastest, below(1)},
			{hitRatio, pcached, []string{squid}, atLeast(1)},
			{hitRatio, pcached, []string{trafficServer}, atLeast(1)},
			{hitRatio, pcached, []string{nginx}, atLeast(1)},
		}},
		{"peer-1k", "Peer hit, 1 KiB", []side{
			{pair, pcached, peerHits(kib, connections)},
			{single, pcached, peerHits(kib, 1)},
			{squid, squid, hits(connections, kib, connections)},
		}, []goal{
			{cost, pair, []string{squid}, atMost(2)},
			{medianMillis, single, nil, below(1)},
		}},
		{"peer-64m", "Peer hit, 64 MiB, one at a time", []side{
			{pair, pcached, peerHits(64*mib, 1)},
			{bare, pcached, bareStream(64 * mib)},
		}, []goal{
			{byteRate, pair, []string{bare}, atLeast(0.8)},
			{throughput, pair, []string{bare}, atLeast(0.8)},
		}},
		{"tunnel", "Tunnel, bulk", []side{
			{pcached, pcached, tunnels},
			{squid, squid, tunnels},
		}, []goal{{byteRate, pcached, []string{squid}, atLeast(1)}}},
		{"connections", "Ten times the connections", []side{
			{busy, pcached, hits(1, kib, 10*connections)},
			{calm, pcached, hits(1, kib, connections)},
		}, []goal{{rate, busy, []string{calm}, atLeast(0.8)}}},
		{"objects", "Ten times the objects", []side{
			{many, pcached, hits(20_000, kib, connections)},
			{few, pcached, hits(2_000, kib, connections)},
		}, []goal{{rate, many, []string{few}, atLeast(0.8)}}},
	}
}

// all gives every proxy the same trial.
func all(t trial) (sides []side) {
	for _, proxy := range ProxyNames() {
		sides = append(sides, side{proxy, proxy, t})
	}
	return sides
}
