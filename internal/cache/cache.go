// Package cache is the life of one request: the store, then the peers, then the origin.
package cache

import (
	"context"
	"errors"
	"log/slog"
	"net/http"
	"time"

	lru "github.com/hashicorp/golang-lru/v2"

	"github.com/pcache/pcache/internal/cluster"
	"github.com/pcache/pcache/internal/flight"
	"github.com/pcache/pcache/internal/httpcache"
	"github.com/pcache/pcache/internal/origin"
	"github.com/pcache/pcache/internal/rules"
	"github.com/pcache/pcache/internal/store"
)

// maxTries is how often a request starts over because a copy was lost before
// any of it was sent. The last try goes straight to the origin.
const maxTries = 3

// ErrNotCached answers only-if-cached when nothing is.
var ErrNotCached = errors.New("the request forbids asking the origin, and no stored response suits it")

// Config is what a Cache needs.
type Config struct {
	Store   *store.Store
	Cluster *cluster.Cluster
	Origins *origin.Client
	Rules   rules.Set
	// Via is this node's entry in the Via field of the requests that it makes by itself.
	Via string
	Log *slog.Logger
}

// Cache is safe for concurrent use.
type Cache struct {
	Config
	lifetime context.Context
	// flights makes one lookup and one fetch serve this node's concurrent clients.
	flights flight.Group[store.ID, landing]
	passes  *lru.Cache[passKey, pass]
	// background has a place for each revalidation that no client waits for.
	background chan struct{}
}

// New returns a Cache that works until lifetime ends.
func New(lifetime context.Context, cfg Config) *Cache {
	passes, _ := lru.New[passKey, pass](maxPasses) // fails only on a size below one
	return &Cache{Config: cfg, lifetime: lifetime, passes: passes, background: make(chan struct{}, maxBackground)}
}

// Do answers a client's request. ctx ends when the client leaves.
func (c *Cache) Do(ctx context.Context, in *origin.Request) (*Response, error) {
	req, err := c.newRequest(ctx, in)
	if err != nil {
		return nil, err
	}
	if reason := req.bypass(); reason != "" {
		return c.forward(req, reason)
	}
	if req.needsApproval() && !req.OnlyIfCached() {
		if req.Method == http.MethodHead {
			return c.forward(req, httpcache.ReasonCredentials) // its approval would be its answer
		}
		if req.Approved, err = c.approved(req); err != nil {
			return nil, err
		} else if !req.Approved {
			return c.forward(req, reasonNotApproved)
		}
	}
	defer func() { c.Cluster.CountLookup(req.hops) }()
	for try := 1; ; try++ {
		src, err := c.find(req)
		if err == nil {
			var resp *Response
			if resp, err = c.respond(req, src); err == nil {
				return resp, nil
			}
		}
		if !errors.Is(err, errLost) || try == maxTries || ctx.Err() != nil {
			return nil, err
		}
		req.direct = try == maxTries-1 || errors.Is(err, errOriginOnly)
	}
}

// find returns where the request's answer comes from.
func (c *Cache) find(req *request) (*source, error) {
	if req.direct {
		return c.fetch(req, nil, nil)
	}
	var waitedFor store.ID
	for range maxWaits {
		// A copy here answers it, if it is fresh or may be refreshed behind the client's back.
		id, held := c.stored(req)
		if held != nil && held.Satisfies(req.Needs, time.Now()) {
			return c.localHit(req, held)
		}
		if held != nil && held.WhileRevalidating(req.Needs, time.Now()) {
			c.revalidateLater(req, id)
			return c.localHit(req, held)
		}

		// A URL that lately proved uncacheable makes nobody wait.
		lately := c.passing(req)
		if req.passed = lately.reason; req.passed != "" {
			return c.fetch(req, nil, copyOf(held))
		}
		if lately.failing || !req.collapses(held) || id == waitedFor {
			break
		}

		// One client here leads, and the others read what it brings.
		shared, leader := c.flights.Join(id)
		if leader {
			return c.lead(req, shared)
		}
		switch landed := c.await(req, shared); {
		case landed.object != nil && c.suits(req, landed.object):
			return c.collapsedHit(req, landed.object)
		case !landed.again:
			waitedFor = id
		}
	}
	_, held := c.stored(req)
	return c.ask(req, held, false)
}

// ask turns to the cluster, and then to the origin.
func (c *Cache) ask(req *request, held *store.Object, collapse bool) (*source, error) {
	found := c.lookup(req, collapse)
	switch {
	case found.Usable && (held == nil || found.Copy.Version >= held.Version):
		return c.peerHit(req, found.Copy)
	case found.Usable:
		found.Copy.Discard()
	case found.Claim == nil && req.leading != nil && !found.Homeless:
		// The home gave no claim, as the last fetch could not be shared. This one will be no different.
		req.leading.Land(landing{})
	case found.Copy != nil && found.Claim != nil && found.Copy.WhileRevalidating(req.Needs, time.Now()):
		return c.peerHitWhileRevalidating(req, found)
	}
	return c.fetch(req, found.Claim, newer(copyOf(held), found.Copy))
}

func (c *Cache) lookup(req *request, collapse bool) cluster.Found {
	if !c.Origins.SeemsPublic(req.URL) {
		return cluster.Found{Homeless: true}
	}
	found := c.Cluster.Lookup(req.waiting, cluster.Query{
		Request: &req.Request, Key: req.key, Collapse: collapse, HeadOnly: req.Partial(), Patience: &req.patience,
	})
	req.hops += found.Hops
	return found
}

// stored returns the object that the request selects here, if the client may
// have it. The id is the one that a fetch would most likely bring.
func (c *Cache) stored(req *request) (store.ID, *store.Object) {
	id := store.ID{Key: req.key}
	variants := c.Store.Variants(req.key)
	if len(variants) > 0 {
		id.Variant = httpcache.VariantOf(req.URL, variants[0].Vary, req.Header)
	}
	for _, o := range variants {
		if o.ID != id || !req.Selects(&o.Response, o.ID.Variant) || !c.Origins.Guard.Permits(o.Source, req.in.Local) {
			continue
		}
		if _, complete := o.Progress(); !complete || o.Role() != store.Transient {
			return id, o
		}
	}
	return id, nil
}

func copyOf(o *store.Object) *cluster.Copy {
	if o == nil {
		return nil
	}
	return cluster.CopyOf(o)
}

// newer prefers the copy here, unless the other has a higher version.
func newer(here, other *cluster.Copy) *cluster.Copy {
	if here == nil || other != nil && other.Version > here.Version {
		return other
	}
	return here
}
