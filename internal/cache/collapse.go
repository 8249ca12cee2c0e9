package cache

import (
	"context"
	"time"

	"github.com/pcache/pcache/internal/cluster"
	"github.com/pcache/pcache/internal/flight"
	"github.com/pcache/pcache/internal/httpcache"
	"github.com/pcache/pcache/internal/keyspace"
	"github.com/pcache/pcache/internal/store"
)

const (
	// maxWaits bounds the flights that one request waits for: the URL's, then its variant's.
	maxWaits = 4
	// watchAfter spares a quick fetch the cost of watching its client.
	watchAfter = 500 * time.Millisecond

	// A URL that proved uncacheable goes straight to the origin for passTerm.
	passTerm  = 2 * time.Minute
	maxPasses = 8192
	// After an error that was not stored, requests wait for no other for failTerm.
	failTerm = 10 * time.Second
)

// landing is what a leader's waiters get. The zero value sends them all on by themselves, at once.
type landing struct {
	object *store.Object
	// again says that there was nothing to wait for.
	again bool
}

// lead fetches for this node's waiting clients, and goes on if its own leaves.
func (c *Cache) lead(req *request, shared *flight.Flight[landing]) (src *source, err error) {
	// The last flight may have landed since this request looked.
	_, held := c.stored(req)
	if held != nil && held.Satisfies(req.Needs, time.Now()) {
		shared.Land(landing{again: true})
		return c.localHit(req, held)
	}

	waiting, cancel := context.WithCancel(context.WithoutCancel(req.client))
	client := req.client
	due := time.AfterFunc(watchAfter, func() {
		stop := context.AfterFunc(client, func() { time.AfterFunc(cluster.MaxWait, cancel) })
		context.AfterFunc(waiting, func() { stop() })
	})
	req.waiting, req.leading = waiting, shared
	defer func() {
		due.Stop()
		cancel()
		req.waiting, req.leading = req.client, nil
		var landed landing
		if src != nil {
			landed.object = src.object
		}
		shared.Land(landed)
	}()
	return c.ask(req, held, true)
}

func (c *Cache) await(req *request, shared *flight.Flight[landing]) landing {
	defer time.AfterFunc(cluster.MaxWait, func() { shared.Land(landing{}) }).Stop()
	return shared.Wait(req.client)
}

// suits reports whether what another client's request brought answers this one.
func (c *Cache) suits(req *request, o *store.Object) bool {
	return req.Selects(&o.Response, o.ID.Variant) &&
		o.Satisfies(req.Needs, time.Now()) &&
		c.Origins.Guard.Permits(o.Source, req.in.Local) &&
		o.Epoch >= c.Store.Epoch(req.key)
}

// passKey keeps what happened to known clients from affecting strangers.
type passKey struct {
	key                 keyspace.Key
	credentials, cookie bool
}

// pass is what lately became of a URL: a reason not to cache it, or an error.
type pass struct {
	reason  httpcache.Reason
	failing bool
	until   time.Time
}

func (r *request) passKey() passKey { return passKey{r.key, r.Credentials, r.Cookie} }

func (c *Cache) passing(req *request) pass {
	if p, ok := c.passes.Peek(req.passKey()); ok && time.Now().Before(p.until) && !req.OnlyIfCached() {
		return p
	}
	return pass{}
}

// notePass remembers a reason that is likely to hold for the next request. A
// partial answer says nothing about that one.
func (c *Cache) notePass(req *request, status int, reason httpcache.Reason) {
	switch {
	case reason == "":
		c.passes.Remove(req.passKey())
	case status >= 400:
		c.passes.Add(req.passKey(), pass{failing: true, until: time.Now().Add(failTerm)})
	case status == 206, status == 304, reason == reasonHead, reason == reasonRedirect, reason == reasonSuperseded:
	case reason == reasonNoRoom: // another node may have room
	default:
		c.passes.Add(req.passKey(), pass{reason: reason, until: time.Now().Add(passTerm)})
	}
}
