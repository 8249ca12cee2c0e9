package pin

import (
	"cmp"
	"context"
	"fmt"
	"maps"
	"math"
	"net"
	"slices"
	"time"

	"github.com/dustin/go-humanize"
	"golang.org/x/sync/errgroup"

	"github.com/pcache/pcache/internal/entry"
	"github.com/pcache/pcache/internal/journal"
	"github.com/pcache/pcache/internal/keyspace"
	"github.com/pcache/pcache/internal/peer"
	"github.com/pcache/pcache/internal/placement"
	"github.com/pcache/pcache/internal/route"
	"github.com/pcache/pcache/internal/timing"
)

// This file chooses the nodes that hold a pinned URL.

const (
	// maxCandidates is how many nodes are asked before a pin is refused.
	maxCandidates = 16
	// All pins are placed anew every renewEvery, which spreads new versions.
	renewEvery = time.Minute
)

// Add pins stored URLs, all or none. name is the one URL, or else the image that they are, for a platform.
// It replaces an earlier pin of the same, and returns the fewest copies that any of the URLs has.
func (p *Pins) Add(ctx context.Context, name, platform string, urls []string) (copies int, _ error) {
	pin := peer.Pin{Target: keyspace.Of(name), Version: p.cfg.Holdings.Entries.Ledger.Next()}
	if platform != "" {
		pin.Image, pin.Target = pin.Target, keyspace.Of(name+" "+platform)
	}
	copies, repeated := Copies, false
	for _, url := range urls {
		placed := p.place(ctx, url, []peer.Pin{pin})
		if placed.crowded {
			placed.holders = placed.holders[:1]
		}
		if err := placed.shortfall(); err != nil {
			p.broadcast(&peer.EndPins{Unpin: peer.Unpin{Name: pin.Target, From: pin.Version, Before: pin.Version + 1}})
			if shown, _ := journal.Shown(url); url != name {
				err = fmt.Errorf("%s: %w", shown, err)
			}
			return 0, err
		}
		copies, repeated = min(copies, len(placed.holders)), repeated || placed.repeated
	}
	if repeated {
		p.broadcast(&peer.EndPins{Unpin: peer.Unpin{Name: pin.Target, Before: pin.Version}})
	}
	return copies, nil
}

// placing is what came of asking the candidates.
type placing struct {
	wanted   int
	holders  []*placement.Member
	repeated bool
	// partial says that a holder lacks one of this node's variants or versions.
	partial bool
	// crowded says that the holders share a machine, because another was full.
	crowded bool
	bytes   int64
	// free is the most room that any node had which was too full, or -1 if none was.
	free int64
}

func (r *placing) shortfall() error {
	switch {
	case len(r.holders) >= r.wanted:
		return nil
	case r.free < 0:
		return fmt.Errorf("only %d of the %d nodes that it needs could get a whole copy", len(r.holders), r.wanted)
	}
	return fmt.Errorf("it needs %s on each of %d nodes, and %d had the room; the others have at most %s left for pins, which may take half of a node's --disk",
		humanize.IBytes(uint64(r.bytes)), r.wanted, len(r.holders), humanize.IBytes(uint64(r.free)))
}

// candidates returns the nodes that may hold a URL, its home first. The release that places by XOR knows no pins.
func (p *Pins) candidates(key keyspace.Key) (members []*placement.Member) {
	roster := p.router.Roster()
	ranked := append(roster.Best(key, placement.Score(math.Inf(1)), maxCandidates, p.router.Live), placement.Ranked{Member: roster.Self, Score: roster.Score(key)})
	slices.SortFunc(ranked, func(a, b placement.Ranked) int { return cmp.Compare(a.Score, b.Score) })
	best := ranked[slices.IndexFunc(ranked, func(m placement.Ranked) bool { return !m.PlacesByXOR() })].Weight
	for _, m := range ranked {
		if !m.PlacesByXOR() && (m.Weight > 0 || best == 0) {
			members = append(members, m.Member)
		}
	}
	return members
}

func (p *Pins) place(ctx context.Context, url string, pins []peer.Pin) placing {
	key, self := keyspace.Of(url), p.router.Roster().Self
	candidates := p.candidates(key)
	if p.isPrivate(url) {
		candidates = []*placement.Member{self}
	}
	own, full := p.copies(key, false), []*placement.Member(nil)
	result, q := placing{wanted: min(Copies, len(candidates)), free: -1}, &peer.Hold{URL: url, Pins: pins, Copies: own}
	p.mu.Lock()
	_, q.Holding = p.held[key]
	p.mu.Unlock()
	for len(candidates) > 0 && len(result.holders) < result.wanted && ctx.Err() == nil {
		// A node on another machine comes before a better one on the first holder's.
		at := max(slices.IndexFunc(candidates, func(m *placement.Member) bool { return len(result.holders) == 0 || !sameMachine(m, result.holders[0]) }), 0)
		m := candidates[at]
		candidates = slices.Delete(candidates, at, at+1)
		reply := p.ask(ctx, m, q)
		for _, u := range reply.Unpins {
			p.broadcast(&peer.EndPins{Unpin: u})
		}
		q.Copies, result.repeated = newest(reply.Copies, q.Copies), result.repeated || reply.Repeated
		if result.bytes = bytesOf(q.Copies); reply.Held {
			result.holders, result.partial = append(result.holders, m), result.partial || !slices.Equal(versions(newest(reply.Copies, own)), versions(reply.Copies))
		} else if reply.Full {
			result.free, full = max(result.free, reply.Free), append(full, m)
		}
	}
	if h := result.holders; len(h) == Copies && sameMachine(h[0], h[1]) {
		result.crowded = slices.ContainsFunc(full, func(m *placement.Member) bool { return !sameMachine(m, h[0]) })
	}
	return result
}

func versions(copies []peer.PinnedCopy) (list []uint64) {
	for _, c := range copies {
		list = append(list, c.Version)
	}
	return list
}

// isPrivate reports whether a URL is of an origin that no other node may hear of.
func (p *Pins) isPrivate(url string) bool {
	key := keyspace.Of(url)
	p.mu.Lock()
	known := p.held[key].Private
	p.mu.Unlock()
	return known || slices.ContainsFunc(p.variants(key, true), func(e *entry.Entry) bool { return !p.cfg.Holdings.Shareable(e.Head) })
}

func (p *Pins) ask(ctx context.Context, m *placement.Member, q *peer.Hold) *peer.HoldReply {
	if m.ID == p.router.Self().ID {
		return p.hold(ctx, peer.Asker{ID: m.ID}, q)
	}
	reply, err := route.Ask(ctx, p.router, m.Contact, q, timing.ControlAnswer)
	if err != nil {
		return &peer.HoldReply{}
	}
	return reply
}

// sameMachine goes by the addresses.
func sameMachine(a, b *placement.Member) bool {
	hosts := func(m *placement.Member) (hosts []string) {
		for _, address := range m.Addrs {
			host, _, _ := net.SplitHostPort(address) // a Contact's addresses are sound
			hosts = append(hosts, host)
		}
		return hosts
	}
	return slices.Equal(hosts(a), hosts(b))
}

// Run keeps the pins that this node holds on the right nodes, until the lifetime ends.
func (p *Pins) Run() {
	ticker := time.NewTicker(timing.PinCheck)
	defer ticker.Stop()
	var seen *placement.Roster
	// placedAmong has the candidates with which each URL was last placed.
	placedAmong, renewed := map[keyspace.Key][]*placement.Member{}, time.Now()
	for {
		select {
		case <-p.lifetime.Done():
			return
		case <-ticker.C:
		}
		p.mu.Lock()
		p.prunePurged()
		held := maps.Clone(p.held)
		p.mu.Unlock()
		if time.Since(renewed) >= renewEvery {
			seen, renewed = nil, time.Now()
			clear(placedAmong)
		}
		if roster := p.router.Roster(); roster != seen {
			seen = roster
			p.renew(held, placedAmong)
		}
	}
}

func (p *Pins) renew(held map[keyspace.Key]record, placedAmong map[keyspace.Key][]*placement.Member) {
	var placings errgroup.Group
	placings.SetLimit(4)
	for key, r := range held {
		candidates := p.candidates(key)
		if slices.Equal(candidates, placedAmong[key]) {
			continue
		}
		placedAmong[key] = candidates
		placings.Go(func() error {
			placed := p.place(p.lifetime, r.URL, r.Pins)
			if len(placed.holders) == Copies && !placed.partial && !slices.ContainsFunc(placed.holders, func(m *placement.Member) bool { return m.ID == p.router.Self().ID }) {
				// A pin that has come meanwhile has yet to be handed on.
				_ = p.update(key, func(now *record) {
					now.Pins = slices.DeleteFunc(slices.Clone(now.Pins), func(pin peer.Pin) bool { return slices.Contains(r.Pins, pin) })
				})
			}
			return placed.shortfall()
		})
	}
	if err := placings.Wait(); err != nil && p.lifetime.Err() == nil {
		p.cfg.Log.Warn("a pinned object has too few copies; trying again in a minute", "error", err)
	}
}
