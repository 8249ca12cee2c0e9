package piece

import (
	"fmt"
	"testing"
	"time"

	"github.com/pcache/pcache/internal/dht"
	"github.com/pcache/pcache/internal/entry"
	"github.com/pcache/pcache/internal/peer"
)

// script drives a tracker of a file of 100 pieces.
type script struct {
	*tracker
	now time.Time
}

func newScript() *script {
	now := time.Unix(1e9, 0)
	return &script{newTracker(entry.File{Length: 100 * entry.PieceSize}, defaultAmpleRate, now), now}
}

// ask returns the reply as a holder's name, a run, "trial" or nothing.
func (s *script) ask(node string, q peer.FindPiece) string {
	if q.Until == 0 {
		q.Until = 100
	}
	switch reply := s.find(&q, dht.Contact{ID: dht.ID(node)}, func(dht.ID) bool { return false }, s.now); {
	case reply.Holder != nil:
		return string(reply.Holder.ID)
	case reply.Run != nil:
		return fmt.Sprint(reply.Run.Next, "-", reply.Run.Until)
	case reply.Trial:
		return "trial"
	}
	return ""
}

func TestTheTrackersAnswers(t *testing.T) {
	type step struct {
		node string
		q    peer.FindPiece
		want string
	}
	fast, slow, lag := peer.Speed{Peak: 20 << 20}, peer.Speed{Peak: 1 << 20}, &peer.Lag{Source: "a", Rate: 1 << 20}
	first := step{"a", peer.FindPiece{}, "0-100"}
	for name, steps := range map[string][]step{
		"a crowd forms a chain":           {first, {"b", peer.FindPiece{}, "a"}, {"c", peer.FindPiece{}, "b"}, {"d", peer.FindPiece{}, "c"}},
		"the chain keeps its order":       {first, {"b", peer.FindPiece{}, "a"}, {"c", peer.FindPiece{}, "b"}, {"c", peer.FindPiece{Index: 1}, "b"}, {"b", peer.FindPiece{Index: 1}, "a"}},
		"a far range splits a run":        {first, {"b", peer.FindPiece{Index: 50, Until: 60}, "50-60"}, {"c", peer.FindPiece{Index: 60}, "60-100"}},
		"a run stops at another":          {{"a", peer.FindPiece{Index: 50}, "50-100"}, {"b", peer.FindPiece{}, "0-50"}},
		"nobody waits for a follower":     {first, {"b", peer.FindPiece{}, "a"}, {"c", peer.FindPiece{}, "b"}, {"b", peer.FindPiece{Failed: []dht.ID{"a"}}, "0-100"}},
		"a slow node is no source":        {first, {"b", peer.FindPiece{Speed: slow}, "a"}, {"c", peer.FindPiece{Speed: fast}, "a"}},
		"a slow fetcher is replaced":      {{"a", peer.FindPiece{Speed: slow}, "0-100"}, {"b", peer.FindPiece{Speed: fast}, "0-100"}},
		"one node tries the origin":       {first, {"b", peer.FindPiece{Lag: lag}, "trial"}, {"c", peer.FindPiece{Lag: lag}, ""}},
		"none does if the origin is slow": {{"a", peer.FindPiece{Speed: fast}, "0-100"}, {"b", peer.FindPiece{Lag: lag}, ""}},
	} {
		s := newScript()
		for i, step := range steps {
			if got := s.ask(step.node, step.q); got != step.want {
				t.Errorf("%s, step %d: got %q, want %q", name, i, got, step.want)
			}
		}
	}
}

func TestALongChainNeverClosesOnItself(t *testing.T) {
	s := newScript()
	for i := range 100 {
		s.ask(fmt.Sprint(i), peer.FindPiece{})
	}
	if got := s.ask("1", peer.FindPiece{Failed: []dht.ID{"0"}}); got != "0-100" {
		t.Errorf("the first follower is sent to %q", got)
	}
}

func TestTrialsOfAStalledOriginGrowRare(t *testing.T) {
	s, count := newScript(), 0
	for range 60 {
		if s.now = s.now.Add(time.Second); s.ask("a", peer.FindPiece{Lag: &peer.Lag{Source: "a", Stalled: true}}) == "trial" {
			count++
		}
	}
	if count < 3 || count > 7 {
		t.Errorf("%d trials in a minute", count)
	}
}
