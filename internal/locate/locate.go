// Package locate finds out where the cluster holds a URL.
package locate

import (
	"cmp"
	"context"
	"slices"

	"github.com/pcache/pcache/internal/dht"
	"github.com/pcache/pcache/internal/entry"
	"github.com/pcache/pcache/internal/holding"
	"github.com/pcache/pcache/internal/keyspace"
	"github.com/pcache/pcache/internal/peer"
	"github.com/pcache/pcache/internal/piece"
	"github.com/pcache/pcache/internal/replicate"
	"github.com/pcache/pcache/internal/route"
)

// maxHolders is how many holders a survey lists.
const maxHolders = 1024

// Location is where the cluster holds a URL.
type Location struct {
	Home dht.Contact
	// Version is the home's, or zero if it holds none. Rate is requests in a second.
	Version uint64
	Rate    float64
	// Holders is sorted by distance from the home.
	Holders []Holder
	// Pieces is nil unless the body is stored in pieces.
	Pieces *Pieces
}

// Pieces is how much of a large file the cluster has.
type Pieces struct {
	// Bytes is the file's length, and HeldBytes how much of it some node has.
	Bytes, HeldBytes int64
	Holders          []PieceHolder
}

// PieceHolder is one node's part of a file.
type PieceHolder struct {
	Node  dht.Contact
	Bytes int64
}

// Holder is one node's copy.
type Holder struct {
	Node    dht.Contact
	Role    string
	Version uint64
}

// Locator asks and answers where URLs are held.
type Locator struct {
	holdings *holding.Holdings
	pieces   *piece.Swarm
	loop     *replicate.Loop
	home     *route.HomeService[*peer.Locate, *peer.LocateReply]
}

// New returns a Locator, and has it answer peers.
func New(holdings *holding.Holdings, pieces *piece.Swarm, loop *replicate.Loop) *Locator {
	l := &Locator{holdings: holdings, pieces: pieces, loop: loop}
	l.home = route.ServeAsHome(holdings.Router, func(q *peer.Locate) keyspace.Key { return q.Key }, l.describe)
	peer.Answer(holdings.Router.Server, l.survey)
	return l
}

// Locate asks a URL's home, and then every node, what they hold of it.
func (l *Locator) Locate(ctx context.Context, key keyspace.Key) (Location, error) {
	reply, home, err := l.home.Ask(ctx, &peer.Locate{Key: key})
	if err != nil {
		return Location{}, err
	}
	location, self := Location{Home: home, Version: reply.Version, Rate: reply.Rate}, l.holdings.Router.Self()
	// This node's own copy counts even if it is private.
	if e := l.holdings.Newest(key); e != nil {
		location.Holders = []Holder{{self, string(l.holdings.Role(e)), e.Version}}
		if e.InPieces && reply.File == nil {
			reply.File = new(l.pieces.FileOf(e.Head))
		}
	}
	if reply.File != nil && reply.File.Valid(0) {
		location.Pieces = l.surveyPieces(ctx, *reply.File)
	}
	for _, held := range l.survey(ctx, peer.Asker{}, &peer.Survey{Key: key}).Holdings {
		if node, err := held.Node.Check(); err == nil && node.ID != self.ID {
			location.Holders = append(location.Holders, Holder{node, held.Role, held.Version})
		}
	}
	slices.SortFunc(location.Holders, func(a, b Holder) int { return home.Key.Compare(a.Node.Key, b.Node.Key) })
	return location, nil
}

func (l *Locator) surveyPieces(ctx context.Context, file entry.File) *Pieces {
	pieces, held := &Pieces{Bytes: file.Length}, make([]bool, file.Pieces())
	for _, holding := range l.pieces.Survey(ctx, file) {
		holder := PieceHolder{Node: dht.Contact{ID: holding.Node.ID, Addrs: holding.Node.Addrs}}
		for index := range held {
			if !holding.Has(index) {
				continue
			}
			if holder.Bytes += file.PieceLength(index); !held[index] {
				pieces.HeldBytes, held[index] = pieces.HeldBytes+file.PieceLength(index), true
			}
		}
		if holder.Bytes > 0 {
			pieces.Holders = append(pieces.Holders, holder)
		}
	}
	slices.SortFunc(pieces.Holders, func(a, b PieceHolder) int {
		return cmp.Or(cmp.Compare(b.Bytes, a.Bytes), cmp.Compare(a.Node.ID, b.Node.ID))
	})
	return pieces
}

func (l *Locator) describe(_ context.Context, _ peer.Asker, q *peer.Locate) *peer.LocateReply {
	reply := &peer.LocateReply{Rate: l.loop.Rate(q.Key)}
	if e := l.holdings.Newest(q.Key); e != nil {
		if reply.Version = e.Version; e.InPieces && l.holdings.Shareable(e.Head) {
			reply.File = new(l.pieces.FileOf(e.Head))
		}
	}
	return reply
}

func (l *Locator) survey(ctx context.Context, _ peer.Asker, q *peer.Survey) *peer.SurveyReply {
	var found []peer.Holding
	if e := l.holdings.Newest(q.Key); e != nil && l.holdings.Shareable(e.Head) {
		found = []peer.Holding{{Node: peer.ContactOf(l.holdings.Router.Self()), Role: string(l.holdings.Role(e)), Version: e.Version}}
	}
	onward := func(depth uint8) peer.Question[*peer.SurveyReply] { return &peer.Survey{Depth: depth, Key: q.Key} }
	for _, subtree := range route.Broadcast(ctx, l.holdings.Router, q.Depth, onward) {
		found = append(found, subtree.Holdings...)
	}
	return &peer.SurveyReply{Holdings: found[:min(len(found), maxHolders)]}
}
