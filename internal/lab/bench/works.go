package bench

import (
	"context"
	"slices"
	"strings"
)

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

func (w work) secure() bool { return strings.HasPrefix(w.name, "https-") }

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
	plain := []work{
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
			{byteRate, pair, []string{bare}, atLeast(0.7)},
			{throughput, pair, []string{bare}, atLeast(0.7)},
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
	return slices.Concat(plain, secureWorks())
}

func secureWorks() (list []work) {
	const sessions, pair = 16, "two nodes"
	for _, hit := range []struct {
		name, title string
		size        int64
		// overNginx is the goal for HTTP/1.1, and overTrafficServer that for HTTP/2.
		overNginx, overTrafficServer *bound
	}{
		{"1k", "1 KiB", kib, atLeast(1.4), nil}, {"64k", "64 KiB", 64 * kib, atLeast(1.5), nil},
		{"1m", "1 MiB", mib, atLeast(1.5), atLeast(1)}, {"64m", "64 MiB", 64 * mib, atLeast(1.4), nil},
	} {
		list = append(list,
			work{"https-" + hit.name, "HTTPS hit, " + hit.title, all(hits(1, hit.size, sessions)), []goal{{rate, pcached, []string{nginx}, hit.overNginx}}},
			work{"https-h2-" + hit.name, "HTTP/2 hit, " + hit.title, each(hits(1, hit.size, sessions, overHTTP2), pcached, trafficServer, nginx), []goal{
				{rate, pcached, []string{trafficServer}, hit.overTrafficServer}, {rate, pcached, []string{nginx}, nil},
			}})
	}
	overSquid := []goal{{rate, pcached, []string{squid}, atLeast(1.5)}}
	return append(list,
		work{"https-miss", "HTTPS miss, 1 KiB, stored", all(misses), overSquid},
		work{"https-new", "A new connection with one HTTPS hit", all(hits(1, kib, sessions, reconnecting)), overSquid},
		work{"https-resumed", "The same, resuming a session", each(hits(1, kib, sessions, reconnecting, resuming), pcached, nginx),
			[]goal{{rate, pcached, []string{nginx}, nil}}},
		work{"https-approved", "Approved HTTPS hit, 1 KiB", []side{{pcached, pcached, approvedHits}, {nginx, nginx, hits(1, kib, connections)}},
			[]goal{{rate, pcached, []string{nginx}, nil}}},
		work{"https-peer", "HTTPS peer hit, 1 MiB", []side{{pair, pcached, peerHits(mib, sessions)}, {nginx, nginx, hits(sessions, mib, sessions)}},
			[]goal{{rate, pair, []string{nginx}, nil}}},
		downloadWork("https-npm", "npm ci of 500 packages", npmInstall),
		downloadWork("https-pull", "An image pull", imagePull),
	)
}

// all gives every proxy the same trial.
func all(t trial) []side { return each(t, ProxyNames()...) }

func each(t trial, proxies ...string) (sides []side) {
	for _, proxy := range proxies {
		sides = append(sides, side{proxy, proxy, t})
	}
	return sides
}
