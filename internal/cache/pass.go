package cache

import (
	"net/http"
	"time"

	"github.com/pcache/pcache/internal/httpcache"
	"github.com/pcache/pcache/internal/keyspace"
)

const (
	// A URL that proved uncacheable goes straight to the origin for passTerm.
	passTerm  = 2 * time.Minute
	maxPasses = 8192
	// After an error that was not stored, requests wait for no other for failTerm.
	failTerm = 10 * time.Second
)

// passKey keeps what happened to known clients from affecting strangers.
type passKey struct {
	key                 keyspace.Key
	credentials, cookie bool
}

// pass is what lately became of a URL: a reason not to cache it, or an error.
type pass struct {
	reason  httpcache.Reason
	failing bool
	// parts says that a range of it was not stored, so that ranges need not wait for each other.
	parts bool
	until time.Time
}

func (r *request) passKey() passKey { return passKey{r.key, r.Credentials, r.Cookie} }

func (c *Cache) recentPass(req *request) pass {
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
	case status >= http.StatusBadRequest:
		c.passes.Add(req.passKey(), pass{failing: true, until: time.Now().Add(failTerm)})
	case status == http.StatusPartialContent && req.passed == "":
		c.passes.Add(req.passKey(), pass{parts: true, until: time.Now().Add(passTerm)})
	case status == http.StatusPartialContent, status == http.StatusNotModified:
	case reason == reasonHead, reason == reasonRedirect, reason == reasonSuperseded:
	case reason == reasonNoRoom: // another node may have room
	default:
		c.passes.Add(req.passKey(), pass{reason: reason, until: time.Now().Add(passTerm)})
	}
}
