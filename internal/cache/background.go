package cache

import (
	"maps"
	"net/http"
	"reflect"
	"time"

	"github.com/pcache/pcache/internal/claim"
	"github.com/pcache/pcache/internal/cluster"
	"github.com/pcache/pcache/internal/entry"
	"github.com/pcache/pcache/internal/origin"
	"github.com/pcache/pcache/internal/transfer"
)

// maxBackground is how many fetches may run that no client waits for. One
// beyond it is left to the next request.
const maxBackground = 64

// inBackground reports false if there is no place for the work.
func (c *Cache) inBackground(work func() error) bool {
	select {
	case c.background <- struct{}{}:
	default:
		return false
	}
	go func() {
		defer func() { <-c.background }()
		if err := work(); err != nil {
			c.Log.Debug("background work failed", "error", err)
		}
	}()
	return true
}

// fetchInBackground runs a fetch and sees its download through.
func (c *Cache) fetchInBackground(fetch func() (*answer, error)) bool {
	return c.inBackground(func() error {
		found, err := fetch()
		if err != nil {
			return err
		}
		defer found.Close()
		if found.Entry != nil {
			_ = found.Entry.Blob.Wait(c.lifetime) // the store drops what breaks off
		}
		return nil
	})
}

// revalidateLater refreshes a stale copy that has just answered a client.
func (c *Cache) revalidateLater(req *request, id entry.ID) {
	if req.OnlyIfCached() {
		return
	}
	shared, first := c.Claims.Join(id)
	if !first {
		return
	}
	later := req.whole(c.lifetime)
	later.claim = shared
	started := c.fetchInBackground(func() (*answer, error) {
		defer shared.Done(claim.Result{Retry: true})
		_, held := c.stored(later)
		if held != nil && held.Satisfies(later.Constraints, time.Now()) {
			return open(later, transfer.Local(held), Outcome{})
		}
		found := c.lookup(later)
		if found.Usable {
			return c.peerHit(later, found.Copy)
		}
		return c.miss(later, found.Claim, newer(transfer.Local(held), found.Copy))
	})
	if !started {
		shared.Done(claim.Result{Retry: true})
	}
}

// peerHitWhileRevalidating answers with the home's stale copy, and uses the claim afterwards.
func (c *Cache) peerHitWhileRevalidating(req *request, found cluster.Found) (*answer, error) {
	a, err := c.peerHit(req, found.Copy)
	if err != nil {
		c.Cluster.Release(found.Claim)
		return nil, err
	}
	later := req.whole(c.lifetime)
	stale, stored := found.Copy.For(&later.budget), a.Entry
	if !c.fetchInBackground(func() (*answer, error) {
		if stored != nil {
			_ = stored.Blob.Wait(c.lifetime) // only a whole body can take a new head
		}
		return c.miss(later, found.Claim, stale)
	}) {
		c.Cluster.Release(found.Claim)
	}
	return a, nil
}

// Refresh has this node, as home, fetch an entry anew, unless someone is already at it.
func (c *Cache) Refresh(e *entry.Entry) {
	header := http.Header{"Via": {c.Via}}
	maps.Copy(header, e.Refetch)
	// Not local: what a peer named may not lead to this machine's own services.
	req, err := c.newRequest(c.lifetime, &origin.Request{Method: http.MethodGet, URL: e.URL, Header: header})
	if err != nil || !e.Refetchable {
		return
	}
	// Under another rule than the client's node had, it would bring something else.
	req.via.shared = e.Overrides.PrivateLink
	if !reflect.DeepEqual(req.overrides(e.Status, e.Header), e.Overrides) {
		return
	}
	homeClaim := c.Cluster.TryClaim(e.ID)
	if held := c.Entries.Get(e.ID); homeClaim == nil || held == nil || held.Version != e.Version ||
		!c.fetchInBackground(func() (*answer, error) { return c.miss(req, homeClaim, transfer.Local(held)) }) {
		c.Cluster.Release(homeClaim)
	}
}
