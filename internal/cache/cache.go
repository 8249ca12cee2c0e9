// Package cache is the life of one request: the store, then the peers, then the origin.
package cache

import (
	"context"
	"errors"
	"log/slog"
	"net/http"
	"sync/atomic"
	"time"

	lru "github.com/hashicorp/golang-lru/v2"

	"github.com/pcache/pcache/internal/claim"
	"github.com/pcache/pcache/internal/cluster"
	"github.com/pcache/pcache/internal/entry"
	"github.com/pcache/pcache/internal/holding"
	"github.com/pcache/pcache/internal/httpcache"
	"github.com/pcache/pcache/internal/keyspace"
	"github.com/pcache/pcache/internal/origin"
	"github.com/pcache/pcache/internal/purge"
	"github.com/pcache/pcache/internal/rules"
	"github.com/pcache/pcache/internal/transfer"
)

const (
	// maxTries is how often a request starts over because a copy was lost before
	// any of it was sent. The last try goes straight to the origin.
	maxTries = 3
	// maxWaits bounds the claims that one request waits for: the URL's, then its variant's.
	maxWaits = 4
)

// ErrNotCached answers only-if-cached when nothing is.
var ErrNotCached = errors.New("the request forbids asking the origin, and no stored response suits it")

// Config is what a Cache needs.
type Config struct {
	Entries   *entry.Store
	Holdings  *holding.Holdings
	Claims    *claim.Table
	Cluster   *cluster.Cluster
	Transfers *transfer.Transfers
	Purger    *purge.Purger
	Origins   *origin.Client
	// Via is this node's entry in the Via field of the requests that it makes by itself.
	Via string
	Log *slog.Logger
}

// Settings are what can change while a Cache works.
type Settings struct {
	Rules rules.Set
	// Offline is for how long past its lifetime a copy under a rule answers while its origin is down.
	Offline time.Duration
}

// Cache is safe for concurrent use.
type Cache struct {
	Config
	settings atomic.Pointer[Settings]
	lifetime context.Context
	hanging  hangingHosts
	passes   *lru.Cache[passKey, pass]
	retired  *lru.Cache[keyspace.Key, retirement]
	// unnamed holds the files that this node has begun to fetch and not yet named, with the bytes that its clients have read of each.
	unnamed *lru.Cache[entry.BodyID, *atomic.Int64]
	// background has a place for each revalidation that no client waits for.
	background chan struct{}
}

// New returns a Cache that works until lifetime ends.
func New(lifetime context.Context, cfg Config, s Settings) *Cache {
	c := &Cache{Config: cfg, lifetime: lifetime, background: make(chan struct{}, maxBackground)}
	c.Reload(s)
	// These fail only on a size below one.
	c.passes, _ = lru.New[passKey, pass](maxPasses)
	c.retired, _ = lru.New[keyspace.Key, retirement](maxPasses)
	c.unnamed, _ = lru.New[entry.BodyID, *atomic.Int64](maxPasses)
	return c
}

// Reload replaces the settings for later requests.
func (c *Cache) Reload(s Settings) { c.settings.Store(&s) }

// Rules returns the present ones.
func (c *Cache) Rules() rules.Set { return c.settings.Load().Rules }

// Do answers a client's request. ctx ends when the client leaves.
func (c *Cache) Do(ctx context.Context, in *origin.Request) (*Response, error) {
	if !c.WorksOffline() {
		return c.DoOnline(ctx, in)
	}
	return c.OrLastCopy(ctx, []*origin.Request{in}, func(ctx context.Context) (*Response, error) { return c.DoOnline(ctx, in) })
}

// DoOnline is Do without --offline.
func (c *Cache) DoOnline(ctx context.Context, in *origin.Request) (*Response, error) {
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
		if err := c.seekApproval(req); err != nil {
			return nil, err
		} else if !req.Approved {
			return c.forward(req, reasonNotApproved)
		}
	}
	defer func() { c.Holdings.CountLookup(req.hops) }()
	for try := 1; ; try++ {
		found, err := c.find(req)
		if err == nil {
			var resp *Response
			if resp, err = c.respond(req, found); err == nil {
				return resp, nil
			}
		}
		if !errors.Is(err, errLost) || try == maxTries || ctx.Err() != nil {
			return nil, err
		}
		req.direct = try == maxTries-1 || errors.Is(err, errOriginOnly)
	}
}

// find answers from the nearest source: this node's store, another request's download, a peer, or the origin.
func (c *Cache) find(req *request) (*answer, error) {
	if req.direct {
		return c.miss(req, nil, nil)
	}
	for range maxWaits {
		id, held := c.stored(req)
		if held != nil && held.Satisfies(req.Constraints, time.Now()) {
			return c.localHit(req, held)
		}
		if held != nil && held.WhileRevalidating(req.Constraints, time.Now()) {
			c.revalidateLater(req, id)
			return c.localHit(req, held)
		}

		// A URL that lately proved uncacheable makes nobody wait.
		lately := c.recentPass(req)
		if req.passed = lately.reason; req.passed != "" {
			return c.miss(req, nil, transfer.Local(held))
		}
		if lately.failing || lately.parts && req.Partial() || !req.collapses(held) || id == req.waitedFor {
			break
		}
		if found, err := c.sharedDownload(req, id); found != nil || err != nil {
			return found, err
		}
	}
	return c.askCluster(req)
}

// askCluster ends in a peer hit or a miss.
func (c *Cache) askCluster(req *request) (*answer, error) {
	_, held := c.stored(req)
	found := c.lookup(req)
	switch {
	case found.Usable && (held == nil || found.Copy.Version >= held.Version):
		return c.peerHit(req, found.Copy)
	case found.Usable:
		found.Copy.Discard()
	case found.Claim == nil && !found.Homeless:
		// The home gave no claim, as the last fetch could not be shared. This one will be no different.
		req.claim.Done(claim.Result{})
	case found.Copy != nil && found.Claim != nil && found.Copy.WhileRevalidating(req.Constraints, time.Now()):
		return c.peerHitWhileRevalidating(req, found)
	}
	return c.miss(req, found.Claim, newer(transfer.Local(held), found.Copy))
}

func (c *Cache) lookup(req *request) cluster.Found {
	if !c.Origins.SeemsPublic(req.URL) {
		return cluster.Found{Homeless: true}
	}
	found := c.Cluster.Lookup(req.waiting, cluster.Query{Request: &req.Request, Key: req.key, Claim: req.claim, Budget: &req.budget})
	req.hops += found.Hops
	return found
}

// stored returns the entry that the request selects here, if the client may
// have it. The id is the one that a fetch would most likely bring.
func (c *Cache) stored(req *request) (entry.ID, *entry.Entry) {
	id := entry.ID{Key: req.key}
	variants := c.Entries.Variants(req.key)
	if len(variants) > 0 {
		id.Variant = req.VariantFor(variants[0].Vary)
	}
	for _, e := range variants {
		// A client whose own answers may not be stored could not fill a file's holes.
		if e.ID == id && c.mayHave(req, e) && (!e.Transient() || !e.Complete()) && (!e.InPieces || c.recentPass(req).reason == "") {
			return id, e
		}
	}
	return id, nil
}

// mayHave reports whether an entry is the request's variant, from an origin that its client may reach.
func (c *Cache) mayHave(req *request, e *entry.Entry) bool {
	return req.Selects(&e.Response, e.ID.Variant) && c.Origins.Guard.Permits(e.Source, req.in.Local)
}

// newer prefers the copy here, unless the other has a higher version.
func newer(here, other *transfer.Copy) *transfer.Copy {
	if here == nil || other != nil && other.Version > here.Version {
		return other
	}
	return here
}
