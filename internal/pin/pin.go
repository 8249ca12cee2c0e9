// Package pin keeps two whole copies of chosen URLs on different machines.
//
// Only the nodes that hold a pinned URL know of its pin. Each of them asks the best homes for the URL, in order,
// until two say that they hold it. It does so again when the members change, and so mends a loss or hands the pin on.
package pin

import (
	"context"
	"log/slog"
	"slices"
	"sync"

	"github.com/pcache/pcache/internal/blob"
	"github.com/pcache/pcache/internal/holding"
	"github.com/pcache/pcache/internal/journal"
	"github.com/pcache/pcache/internal/keyspace"
	"github.com/pcache/pcache/internal/peer"
	"github.com/pcache/pcache/internal/route"
	"github.com/pcache/pcache/internal/transfer"
)

const (
	// Copies is how many nodes hold a pinned URL.
	Copies = 2
	// maxHeld is how many pinned URLs one node holds, and maxUnpins how many of the latest Unpins it remembers.
	maxHeld, maxUnpins = 16384, 4096
)

// Config is what Pins need.
type Config struct {
	Holdings  *holding.Holdings
	Transfers *transfer.Transfers
	// Saved is the node's folder, whose Blobs the store was opened with.
	Saved *Saved
	Log   *slog.Logger
}

// Pins is one node's part in pinning. It is safe for concurrent use.
type Pins struct {
	cfg      Config
	lifetime context.Context
	router   *route.Router
	blobs    *blob.Store
	folder   folder

	mu   sync.Mutex
	held map[keyspace.Key]record
	// used is the sum of their Bytes.
	used   int64
	unpins []peer.Unpin
	// busy has a channel for each URL that is being fetched, which closes afterwards.
	busy map[keyspace.Key]chan struct{}
}

// New returns the pins that the folder has, and has them answer peers. Their upkeep needs Run.
func New(lifetime context.Context, cfg Config) *Pins {
	p := &Pins{
		cfg: cfg, lifetime: lifetime, router: cfg.Holdings.Router, blobs: cfg.Holdings.Entries.Blobs, folder: cfg.Saved.folder, unpins: cfg.Saved.unpins,
		held: map[keyspace.Key]record{}, busy: map[keyspace.Key]chan struct{}{},
	}
	for _, r := range cfg.Saved.records {
		p.replace(r)
	}
	p.blobs.Unpin(cfg.Saved.Blobs())
	p.cfg.Saved = nil
	peer.Answer(p.router.Server, p.hold)
	peer.Answer(p.router.Server, func(_ context.Context, _ peer.Asker, q *peer.EndPins) *peer.EndPinsReply { return p.broadcast(q) })
	return p
}

// replace puts a record in the place of its URL's. One with no pins only removes that. It needs p.mu.
func (p *Pins) replace(r record) {
	key := keyspace.Of(r.URL)
	old := p.held[key]
	if delete(p.held, key); len(r.Pins) > 0 {
		p.blobs.Pin(r.Blobs)
		p.held[key], p.used = r, p.used+r.Bytes
	}
	p.blobs.Unpin(old.Blobs)
	p.used -= old.Bytes
}

// set is replace, and saves the change. It needs p.mu.
func (p *Pins) set(r record) error {
	if r.equal(p.held[keyspace.Of(r.URL)]) {
		return nil
	}
	p.replace(r)
	return p.folder.save(r)
}

func ends(u peer.Unpin, key keyspace.Key, pin peer.Pin) bool {
	return u.From <= pin.Version && pin.Version < u.Before && (u.Name == pin.Target || u.Name == pin.Image || u.Name == key)
}

// standing returns the pins that neither a purge nor an Unpin has ended, and the Unpins that ended the others. It needs p.mu.
func (p *Pins) standing(url string, pins []peer.Pin) (left []peer.Pin, unpins []peer.Unpin) {
	key := keyspace.Of(url)
	epoch := p.cfg.Holdings.Entries.Ledger.EpochOf(key, url)
	for _, pin := range pins {
		if at := slices.IndexFunc(p.unpins, func(u peer.Unpin) bool { return ends(u, key, pin) }); at >= 0 {
			unpins = append(unpins, p.unpins[at])
		} else if pin.Version > epoch && !slices.Contains(left, pin) {
			left = append(left, pin)
		}
	}
	return left, unpins
}

// prune removes the pins for which ended is true, and returns how many URLs had one. It needs p.mu.
func (p *Pins) prune(ended func(key keyspace.Key, url string, pin peer.Pin) bool) (count int) {
	for key, r := range p.held {
		if left := slices.DeleteFunc(slices.Clone(r.Pins), func(pin peer.Pin) bool { return ended(key, r.URL, pin) }); len(left) < len(r.Pins) {
			r.Pins, count = left, count+1
			_ = p.set(r) // the folder has logged it, and the pin ends again after a restart
		}
	}
	return count
}

// prunePurged needs p.mu.
func (p *Pins) prunePurged() {
	p.prune(func(key keyspace.Key, url string, pin peer.Pin) bool {
		purged := pin.Version <= p.cfg.Holdings.Entries.Ledger.EpochOf(key, url)
		if purged {
			shown, _ := journal.Shown(url)
			p.cfg.Log.Warn("a pin has ended, as its URL was purged or was changed at its origin", "url", shown)
		}
		return purged
	})
}

// Unpin ends the pins of a URL or an image on the nodes that can be reached. It returns
// those, and how many copies they have let go. The others hear of it when they try to hand the pin on.
func (p *Pins) Unpin(name string) (copies int, reached peer.Nodes) {
	total := p.broadcast(&peer.EndPins{Unpin: peer.Unpin{Name: keyspace.Of(name), Before: p.cfg.Holdings.Entries.Ledger.Next()}})
	return total.Ended, total.Nodes
}

func (p *Pins) apply(u peer.Unpin) (ended int) {
	p.mu.Lock()
	defer p.mu.Unlock()
	if !slices.ContainsFunc(p.unpins, func(old peer.Unpin) bool { return old.Name == u.Name && old.From <= u.From && old.Before >= u.Before }) {
		p.unpins = slices.DeleteFunc(p.unpins, func(old peer.Unpin) bool { return old.Name == u.Name && old.From >= u.From && old.Before <= u.Before })
		p.unpins = append(p.unpins[max(len(p.unpins)-maxUnpins+1, 0):], u)
		p.folder.saveUnpins(p.unpins)
	}
	return p.prune(func(key keyspace.Key, _ string, pin peer.Pin) bool { return ends(u, key, pin) })
}

func (p *Pins) broadcast(q *peer.EndPins) *peer.EndPinsReply {
	total := &peer.EndPinsReply{Census: peer.Census{Nodes: peer.NodesOf(p.router.Self().Key)}, Ended: p.apply(q.Unpin)}
	onward := func(depth uint8) peer.Question[*peer.EndPinsReply] {
		return &peer.EndPins{Depth: depth, Unpin: q.Unpin}
	}
	for _, subtree := range route.Broadcast(p.lifetime, p.router, q.Depth, onward) {
		total.Nodes, total.Ended = append(total.Nodes, subtree.Nodes...), total.Ended+subtree.Ended
	}
	return total
}
