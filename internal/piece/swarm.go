// Package piece moves a large file between nodes in pieces, and fetches from the origin those that no node has.
//
// The file's home is its tracker. It sends each asker of a piece to the node that asked just
// before, which passes the piece on while it arrives. So every node uploads about as much as it
// downloads. If no node has the piece, the asker gets the claim on a run of pieces instead.
package piece

import (
	"bytes"
	"cmp"
	"context"
	"log/slog"
	"sync"
	"sync/atomic"
	"time"

	lru "github.com/hashicorp/golang-lru/v2"

	"github.com/pcache/pcache/internal/blob"
	"github.com/pcache/pcache/internal/dht"
	"github.com/pcache/pcache/internal/entry"
	"github.com/pcache/pcache/internal/holding"
	"github.com/pcache/pcache/internal/keyspace"
	"github.com/pcache/pcache/internal/origin"
	"github.com/pcache/pcache/internal/peer"
	"github.com/pcache/pcache/internal/route"
	"github.com/pcache/pcache/internal/timing"
)

const (
	// MinFileSize is the size above which a body is stored in pieces.
	MinFileSize = 2 * entry.PieceSize
	// readAhead is how many pieces a reader has on their way at once.
	readAhead = 4
	// minRoom is the smallest store that takes pieces.
	minRoom = 2 * readAhead * entry.PieceSize
)

// Config is what a Swarm needs.
type Config struct {
	Holdings *holding.Holdings
	// Origins says how long a file may bring no byte before its downloads fail.
	Origins *origin.Client
	// A source of at least AmpleRate is never taken for slow, since replacing it might spend the uplink to gain little. Zero means the default.
	AmpleRate int64
	Log       *slog.Logger
}

// Swarm is one node's part in moving pieces.
type Swarm struct {
	Config
	lifetime context.Context
	blobs    *blob.Store
	router   *route.Router

	trackers *trackers
	finds    *route.HomeService[*peer.FindPiece, *peer.FindPieceReply]
	reports  *route.HomeService[*peer.Progress, *peer.ProgressReply]
	backlog  *backlog
	// sentAt holds when a peer last read a piece of each URL.
	sentAt *lru.Cache[keyspace.Key, time.Time]
	// slowHomes holds when each was found to be far slower than this node.
	slowHomes *lru.Cache[dht.ID, time.Time]
	// allReceived counts the bytes of every file.
	allReceived atomic.Int64

	mu     sync.Mutex
	files  map[entry.File]*file
	peak   int64
	peakAt time.Time
	// testedAt is when it last took long to get a piece that its source had whole. A low peak may otherwise be only the origin's.
	testedAt time.Time
	// purged holds the URLs whose pieces wait to be found, by their Member.
	purged map[uint64]keyspace.Key
}

// New returns a Swarm that works until lifetime ends, and has it answer peers.
func New(lifetime context.Context, cfg Config) *Swarm {
	cfg.AmpleRate = cmp.Or(cfg.AmpleRate, defaultAmpleRate)
	s := &Swarm{Config: cfg, lifetime: lifetime, blobs: cfg.Holdings.Entries.Blobs, router: cfg.Holdings.Router, files: map[entry.File]*file{}}
	s.trackers, s.backlog = newTrackers(s), newBacklog(s.blobs.Room())
	const maxSlowHomes = 16
	// These fail only on a size below one.
	s.slowHomes, _ = lru.New[dht.ID, time.Time](maxSlowHomes)
	s.sentAt, _ = lru.New[keyspace.Key, time.Time](maxTracked)
	s.finds = route.ServeAsHome(s.router, func(q *peer.FindPiece) keyspace.Key { return q.File.Key }, s.trackers.answerFind)
	s.reports = route.ServeAsHome(s.router, func(q *peer.Progress) keyspace.Key { return q.File.Key }, s.trackers.answerProgress)
	peer.Handle(s.router.Server, s.answerRead)
	peer.Answer(s.router.Server, s.answerKeep)
	peer.Answer(s.router.Server, s.answerSurvey)
	return s
}

// FileOf returns the file of an entry whose body is in pieces.
func (s *Swarm) FileOf(head *entry.Head) entry.File {
	file := entry.File{Key: head.ID.Key, Body: head.BodyID, Length: head.Size, Private: !s.Holdings.Shareable(head)}
	if head.Borrowed != nil {
		file.Key = head.Borrowed.Key
	}
	return file
}

// Fits reports whether a body is worth storing in pieces, and would leave room for others.
func (s *Swarm) Fits(head *entry.Head) bool {
	if head.Size <= MinFileSize || head.Size > entry.MaxFileSize {
		return false
	}
	room := s.blobs.Room()
	if room >= minRoom && s.Holdings.Shareable(head) {
		room = max(room, s.router.Roster().Room())
	}
	return room >= minRoom && head.Size <= room-room/8
}

// Stored returns a piece that is complete or arriving here, or nil.
func (s *Swarm) Stored(f entry.File, index int) *blob.Blob {
	id := f.PieceID(index)
	for _, b := range s.blobs.Group(id.Group) {
		if b.ID != id {
			continue
		}
		if label, _ := b.Label().(blob.RawLabel); bytes.Equal(label, f.PieceLabel(index)) && b.Length() == f.PieceLength(index) {
			return b
		}
		b.Drop() // another's file under this name
	}
	return nil
}

// peakTerm is how long a node remembers its best rate, since a laptop may move to another link.
const peakTerm = 10 * time.Minute

// speed returns what this node knows of its link.
func (s *Swarm) speed() peer.Speed {
	s.mu.Lock()
	defer s.mu.Unlock()
	if time.Since(s.peakAt) > peakTerm {
		s.peak = 0
	}
	return peer.Speed{Peak: s.peak, UploadLimit: s.router.Server.UploadLimit()}
}

func (s *Swarm) noteRate(rate int64) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if rate > s.peak || time.Since(s.peakAt) > peakTerm {
		s.peak, s.peakAt = rate, time.Now()
	}
}

func (s *Swarm) noteLinkTested() {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.testedAt = time.Now()
}

// provedPeak returns the peak if it says something about this node's own link, and otherwise zero.
func (s *Swarm) provedPeak() int64 {
	peak := s.speed().Peak
	s.mu.Lock()
	defer s.mu.Unlock()
	if time.Since(s.testedAt) > peakTerm {
		return 0
	}
	return peak
}

// timeout returns how long a peer may be silent. On a slow link that is full, a lost packet takes
// long to come again, and the pieces on their way last for as long.
func (s *Swarm) timeout() time.Duration {
	peak := s.speed().Peak
	if peak == 0 {
		return timing.RequestBudget
	}
	return min(max(time.Second*readAhead*entry.PieceSize/time.Duration(peak), timing.Silence), timing.ControlAnswer)
}
