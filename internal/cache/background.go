package cache

import (
	"net/http"
	"reflect"
	"time"

	"github.com/pcache/pcache/internal/cluster"
	"github.com/pcache/pcache/internal/origin"
	"github.com/pcache/pcache/internal/store"
)

// maxBackground is how many fetches may run that no client waits for. One
// beyond it is left to the next request.
const maxBackground = 64

// inBackground runs a fetch and sees its download through. It reports false if there is no place.
func (c *Cache) inBackground(fetch func() (*source, error)) bool {
	select {
	case c.background <- struct{}{}:
	default:
		return false
	}
	go func() {
		defer func() { <-c.background }()
		src, err := fetch()
		if err != nil {
			c.Log.Debug("a background fetch failed", "error", err)
			return
		}
		defer src.close()
		if src.object != nil {
			_ = src.object.Wait(c.lifetime) // the store drops what breaks off
		}
	}()
	return true
}

// revalidateLater refreshes a stale copy that has just answered a client.
func (c *Cache) revalidateLater(req *request, id store.ID) {
	if req.OnlyIfCached() {
		return
	}
	shared, leader := c.flights.Join(id)
	if !leader {
		return
	}
	later := req.whole(c.lifetime)
	started := c.inBackground(func() (*source, error) {
		defer shared.Land(landing{again: true})
		_, held := c.stored(later)
		if held != nil && held.Satisfies(later.Needs, time.Now()) {
			return c.open(later, cluster.CopyOf(held), Outcome{})
		}
		found := c.lookup(later, true)
		if found.Usable {
			return c.peerHit(later, found.Copy)
		}
		return c.fetch(later, found.Claim, newer(copyOf(held), found.Copy))
	})
	if !started {
		shared.Land(landing{again: true})
	}
}

// peerHitWhileRevalidating answers with the home's stale copy, and uses the claim afterwards.
func (c *Cache) peerHitWhileRevalidating(req *request, found cluster.Found) (*source, error) {
	src, err := c.peerHit(req, found.Copy)
	if err != nil {
		found.Claim.Release()
		return nil, err
	}
	later := req.whole(c.lifetime)
	stale, object := found.Copy.For(&later.patience), src.object
	if !c.inBackground(func() (*source, error) {
		if object != nil {
			_ = object.Wait(c.lifetime) // only a whole body can take a new head
		}
		return c.fetch(later, found.Claim, stale)
	}) {
		found.Claim.Release()
	}
	return src, nil
}

// Refresh has this node, as home, fetch an object anew, unless someone is already at it.
func (c *Cache) Refresh(o *store.Object) {
	header := http.Header{"Via": {c.Via}}
	for name, values := range o.Refetch {
		header[name] = values
	}
	// Not local: what a peer named may not lead to this machine's own services.
	req, err := c.newRequest(c.lifetime, &origin.Request{Method: http.MethodGet, URL: o.URL, Header: header})
	// Under another rule than the client's node had, it would bring something else.
	if err != nil || !o.Refetchable || !reflect.DeepEqual(req.terms(o.Status, o.Header), o.Terms) {
		return
	}
	claim := c.Cluster.ClaimRefresh(o.ID)
	if held := c.Store.Get(o.ID); claim == nil || held == nil || held.Version != o.Version ||
		!c.inBackground(func() (*source, error) { return c.fetch(req, claim, cluster.CopyOf(held)) }) {
		claim.Release()
	}
}
