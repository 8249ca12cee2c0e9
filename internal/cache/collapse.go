package cache

import (
	"context"
	"time"

	"github.com/pcache/pcache/internal/claim"
	"github.com/pcache/pcache/internal/entry"
	"github.com/pcache/pcache/internal/metrics"
	"github.com/pcache/pcache/internal/timing"
)

// sharedDownload makes one download serve concurrent requests. The first takes the claim and
// fetches, and the others read what it brings. With neither an answer nor an error, the request must look again.
func (c *Cache) sharedDownload(req *request, id entry.ID) (*answer, error) {
	shared, first := c.Claims.Join(id)
	if first {
		return c.fetchForAll(req, shared)
	}
	switch result := shared.Wait(req.client); {
	case result.Entry == nil || !c.suits(req, result.Entry):
		if !result.Retry {
			req.waitedFor = id
		}
		return nil, nil
	case result.ByPeer:
		return c.hit(req, result.Entry, Outcome{Result: metrics.PeerHit})
	default:
		return c.hit(req, result.Entry, Outcome{Result: metrics.LocalHit, Collapsed: true})
	}
}

// fetchForAll holds a claim while it asks the cluster. It goes on for the waiters if its own client leaves.
func (c *Cache) fetchForAll(req *request, shared *claim.Claim) (*answer, error) {
	// The last claim may have ended since this request looked.
	if _, held := c.stored(req); held != nil && held.Satisfies(req.Constraints, time.Now()) {
		shared.Done(claim.Result{Retry: true})
		return c.localHit(req, held)
	}

	waiting, cancel := context.WithCancel(context.WithoutCancel(req.client))
	defer cancel()
	defer context.AfterFunc(req.client, func() { time.AfterFunc(timing.Claim, cancel) })()
	req.waiting, req.claim = waiting, shared
	found, err := c.askCluster(req)
	req.waiting, req.claim = req.client, nil

	var result claim.Result
	if err == nil {
		result.Entry = found.Entry
	}
	shared.Done(result)
	return found, err
}

// suits reports whether what another request brought answers this one.
func (c *Cache) suits(req *request, e *entry.Entry) bool {
	return c.mayHave(req, e) && e.Satisfies(req.Constraints, time.Now()) && e.Epoch >= c.Entries.Ledger.EpochOf(req.key, req.URL)
}
