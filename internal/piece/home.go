package piece

import (
	"context"
	"slices"
	"sync"
	"time"

	"github.com/hashicorp/golang-lru/v2/simplelru"

	"github.com/pcache/pcache/internal/dht"
	"github.com/pcache/pcache/internal/entry"
	"github.com/pcache/pcache/internal/httpcache"
	"github.com/pcache/pcache/internal/peer"
	"github.com/pcache/pcache/internal/route"
	"github.com/pcache/pcache/internal/timing"
)

const (
	// maxTracked is of how many files a home remembers the holders.
	maxTracked = 256
	// resurveyAfter is the least time between two surveys of a file.
	resurveyAfter = time.Second
	// maxSurveyBytes keeps a survey's reply within one message.
	maxSurveyBytes = 512 << 10
)

// trackers plays the home's part. It saves nothing: a survey tells it who has what.
type trackers struct {
	swarm  *Swarm
	mu     sync.Mutex
	byFile *simplelru.LRU[entry.File, *tracked]
}

type tracked struct {
	mu sync.Mutex
	*tracker
	// surveyDone closes when the survey that began at surveyedAt has ended.
	surveyDone chan struct{}
	surveyedAt time.Time
	// shared says that askers disagree on which node is the home.
	shared bool
}

func newTrackers(s *Swarm) *trackers {
	byFile, _ := simplelru.NewLRU[entry.File, *tracked](maxTracked, nil) // fails only on a size below one
	return &trackers{swarm: s, byFile: byFile}
}

func (ts *trackers) of(f entry.File) *tracked {
	ts.mu.Lock()
	defer ts.mu.Unlock()
	t, ok := ts.byFile.Get(f)
	if !ok {
		t = &tracked{tracker: newTracker(f, ts.swarm.AmpleRate, time.Now())}
		ts.byFile.Add(f, t)
	}
	return t
}

func (ts *trackers) answerFind(ctx context.Context, asker peer.Asker, q *peer.FindPiece) *peer.FindPieceReply {
	if !q.File.Valid(q.Index) {
		return &peer.FindPieceReply{}
	}
	router, t := ts.swarm.router, ts.of(q.File)
	ts.awaitSurvey(ctx, t, q, asker)
	unreachable := func(id dht.ID) bool { return id != asker.ID && router.Avoided(id) }
	t.mu.Lock()
	defer t.mu.Unlock()
	reply := t.find(q, router.Contact(asker.ID), unreachable, time.Now())
	reply.Peak = ts.swarm.provedPeak()
	return reply
}

// awaitSurvey asks the cluster what it has of a file, if the tracker has never done so.
// It asks again when a piece has stalled, and before it gives a claim if holders have failed or another node may be tracking the file too.
func (ts *trackers) awaitSurvey(ctx context.Context, t *tracked, q *peer.FindPiece, asker peer.Asker) {
	t.mu.Lock()
	age := time.Since(t.surveyedAt)
	t.expire(time.Now())
	t.shared = t.shared || len(asker.Avoid) > 0
	untried := func(id dht.ID) bool { return !slices.Contains(q.Failed, id) && !ts.swarm.router.Avoided(id) }
	lacks := t.runOver(q.Index) == nil && len(t.sources(q.Index, asker.ID, untried)) == 0
	stalled := q.Lag != nil && q.Lag.Stalled && !q.Lag.Overtaken
	if t.surveyDone == nil || age > resurveyAfter && (stalled || lacks && (len(t.holders[q.Index]) > 0 || len(q.Failed) > 0 || t.shared) || time.Since(t.wantedAt) > timing.Abandon) {
		done := make(chan struct{})
		t.surveyDone, t.surveyedAt, age = done, time.Now(), 0
		go func() {
			defer close(done)
			holdings := ts.swarm.Survey(ts.swarm.lifetime, q.File)
			t.mu.Lock()
			defer t.mu.Unlock()
			t.surveyed(holdings, time.Now())
		}()
	}
	done := t.surveyDone
	if t.mu.Unlock(); !lacks && !stalled || q.Fetching {
		return
	}
	select {
	case <-done:
	case <-ctx.Done():
	case <-time.After(timing.RequestBudget - age):
	}
}

func (ts *trackers) answerProgress(_ context.Context, asker peer.Asker, q *peer.Progress) *peer.ProgressReply {
	if !q.File.Valid(max(q.Run.Next-1, 0)) || q.Run.Next < 0 {
		return &peer.ProgressReply{}
	}
	t := ts.of(q.File)
	t.mu.Lock()
	defer t.mu.Unlock()
	return &peer.ProgressReply{Until: t.progress(q, ts.swarm.router.Contact(asker.ID), time.Now())}
}

// Survey returns the nodes that have pieces of a file.
func (s *Swarm) Survey(ctx context.Context, f entry.File) []peer.PieceHolding {
	holdings := s.answerSurvey(ctx, peer.Asker{}, &peer.SurveyPieces{File: f}).Holdings
	return slices.DeleteFunc(holdings, func(h peer.PieceHolding) bool {
		_, err := h.Node.Check()
		return err != nil && h.Node.ID != s.router.Self().ID
	})
}

// Covers reports whether some node has each piece of these spans.
func (s *Swarm) Covers(ctx context.Context, f entry.File, spans []httpcache.Range) bool {
	holdings := s.Survey(ctx, f)
	for _, span := range spans {
		for index := pieceAt(span.Start); index <= pieceAt(span.Start+span.Length-1); index++ {
			if !slices.ContainsFunc(holdings, func(h peer.PieceHolding) bool { return h.Has(index) }) {
				return false
			}
		}
	}
	return true
}

// Copies returns how many nodes have a file's rarest piece.
func (s *Swarm) Copies(ctx context.Context, f entry.File) int {
	counts := make([]int, f.Pieces())
	for _, holding := range s.Survey(ctx, f) {
		for index := range counts {
			if holding.Has(index) {
				counts[index]++
			}
		}
	}
	return slices.Min(counts)
}

// HeldBytes returns how much of a file is complete on this node.
func (s *Swarm) HeldBytes(f entry.File) (bytes int64) {
	for index := range f.Pieces() {
		if s.blobs.Has(f.PieceID(index)) {
			bytes += f.PieceLength(index)
		}
	}
	return bytes
}

// holding returns the pieces of a file that are complete on this node, and its runs.
func (s *Swarm) holding(f entry.File) peer.PieceHolding {
	own := peer.PieceHolding{Node: peer.ContactOf(s.router.Self()), Speed: s.speed()}
	work := s.use(f)
	defer work.release()
	work.mu.Lock()
	for r := range work.runs {
		own.Runs = append(own.Runs, r.Run)
	}
	work.mu.Unlock()
	for index := range f.Pieces() {
		if s.blobs.Has(f.PieceID(index)) {
			own.Pieces = append(own.Pieces, make([]byte, index/8+1-len(own.Pieces))...)
			own.Pieces[index/8] |= 1 << (index % 8)
		}
	}
	return own
}

func (s *Swarm) answerSurvey(ctx context.Context, _ peer.Asker, q *peer.SurveyPieces) *peer.SurveyPiecesReply {
	reply := &peer.SurveyPiecesReply{}
	if !q.File.Valid(0) {
		return reply
	}
	if own := s.holding(q.File); len(own.Pieces)+len(own.Runs) > 0 {
		reply.Holdings = []peer.PieceHolding{own}
	}
	if q.File.Private {
		return reply
	}
	onward := func(depth uint8) peer.Question[*peer.SurveyPiecesReply] {
		return &peer.SurveyPieces{Depth: depth, File: q.File}
	}
	for _, subtree := range route.Broadcast(ctx, s.router, q.Depth, onward) {
		reply.Holdings = append(reply.Holdings, subtree.Holdings...)
	}
	const perNode = 512
	reply.Holdings = reply.Holdings[:min(len(reply.Holdings), maxSurveyBytes/(perNode+q.File.Pieces()/8))]
	return reply
}
