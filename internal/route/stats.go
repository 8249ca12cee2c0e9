package route

import (
	"cmp"
	"slices"
	"time"

	"github.com/pcache/pcache/internal/dht"
	"github.com/pcache/pcache/internal/peer"
)

// maxStats is of how many nodes statistics are kept.
const maxStats = 4096

// peerStats is what past replies told of a node.
type peerStats struct {
	roundTrip time.Duration
	load      uint32
}

func (r *Router) noteReply(from dht.ID, reply peer.Reply) {
	header := reply.ReplyHeader()
	stats, _ := r.stats.Peek(from)
	stats.load = header.Load
	if isPrompt(reply) {
		stats.roundTrip = smoothRoundTrip(stats.roundTrip, time.Since(header.Sent))
	}
	r.stats.Add(from, stats)
}

// isPrompt is false for a reply that may have waited for an origin or a subtree.
func isPrompt(reply peer.Reply) bool {
	switch reply := reply.(type) {
	case *peer.GossipReply, *peer.ReadReply:
		return true
	case *peer.LookupReply:
		return reply.Usable
	}
	return false
}

// smoothRoundTrip follows a fall at once and a rise slowly, since one late reply says little.
func smoothRoundTrip(mean, sample time.Duration) time.Duration {
	if mean == 0 || sample < mean {
		return sample
	}
	return mean + (min(sample, 4*mean)-mean)/4
}

// SortByLatency puts the near and idle nodes first, after any that were never tried.
func (r *Router) SortByLatency(nodes []dht.Contact) []dht.Contact {
	latency := func(p dht.Contact) time.Duration {
		stats, _ := r.stats.Peek(p.ID)
		return stats.roundTrip * time.Duration(1+stats.load)
	}
	slices.SortStableFunc(nodes, func(a, b dht.Contact) int { return cmp.Compare(latency(a), latency(b)) })
	return nodes
}
