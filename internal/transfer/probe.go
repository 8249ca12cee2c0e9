package transfer

import (
	"context"

	"github.com/pcache/pcache/internal/peer"
	"github.com/pcache/pcache/internal/purge/ledger"
	"github.com/pcache/pcache/internal/route"
	"github.com/pcache/pcache/internal/timing"
)

// Sighting is what a former home knows of a URL.
type Sighting struct {
	// Copy is nil if it has none, or if the lookup lacks a selection for its Vary.
	Copy   *Copy
	Vary   []string
	Purges []ledger.Purge
}

// Probe asks the former homes of a key, all at once, what they have.
func (t *Transfers) Probe(ctx context.Context, q peer.Lookup, asker peer.Asker) (sightings []Sighting) {
	neighbours := t.router.FormerHomes(q.Key, asker)
	if len(neighbours) == 0 {
		return nil
	}
	q.Mode, q.Epoch = peer.Probe, t.entries.Ledger.Epoch(q.Key)
	answers := make(chan Sighting, len(neighbours))
	for _, p := range neighbours {
		// The question outlives the wait, so that a silent node is found out.
		go func() {
			var seen Sighting
			if reply, err := route.Ask(t.lifetime, t.router, p, &q, timing.Silence); err == nil {
				_ = reply.Call.Close()
				seen = Sighting{t.Remote(p, q.Key, &reply.ReadReply, nil), reply.Vary, reply.Purges}
			}
			answers <- seen
		}()
	}
	ctx, cancel := context.WithTimeout(ctx, min(timing.Neighbours, q.Budget))
	defer cancel()
	for range neighbours {
		select {
		case seen := <-answers:
			sightings = append(sightings, seen)
		case <-ctx.Done():
			return sightings
		}
	}
	return sightings
}
