package cache

import (
	"context"
	"net/http"
	"sync"
	"time"

	"github.com/pcache/pcache/internal/httpcache"
	"github.com/pcache/pcache/internal/origin"
	"github.com/pcache/pcache/internal/timing"
)

const (
	maxHanging = 256
	// A host that hangs is probed until it answers, or no client has wanted it for hangingTerm.
	hangingTerm = 10 * time.Minute
	probePause  = time.Second
)

// hangingHosts is the origins that clients need not wait for again. The zero value has none.
type hangingHosts struct {
	mu     sync.Mutex
	latest map[string]wanted
}

// wanted is the latest request for a host. Probing its URL shows whether only some other URL hangs.
type wanted struct {
	url   string
	local bool
	at    time.Time
}

func hostOf(req *request) string {
	_, authority, _ := httpcache.SplitURL(req.URL)
	return authority
}

// has reports whether a request's host hangs.
func (h *hangingHosts) has(req *request) bool {
	h.mu.Lock()
	defer h.mu.Unlock()
	_, known := h.latest[hostOf(req)]
	if known {
		h.latest[hostOf(req)] = wanted{req.URL, req.in.Local, time.Now()}
	}
	return known
}

func (c *Cache) noteHanging(req *request) {
	h, host := &c.hanging, hostOf(req)
	h.mu.Lock()
	defer h.mu.Unlock()
	if _, known := h.latest[host]; known || len(h.latest) == maxHanging {
		return
	}
	if h.latest == nil {
		h.latest = map[string]wanted{}
	}
	h.latest[host] = wanted{req.URL, req.in.Local, time.Now()}
	c.Log.Warn("an origin hangs, so its last copies answer until it is back", "host", host)
	go func() {
		for c.stillHangs(host) {
		}
		h.mu.Lock()
		defer h.mu.Unlock()
		delete(h.latest, host)
	}()
}

func (c *Cache) stillHangs(host string) bool {
	select {
	case <-c.lifetime.Done():
		return false
	case <-time.After(probePause):
	}
	c.hanging.mu.Lock()
	latest := c.hanging.latest[host]
	c.hanging.mu.Unlock()
	ctx, cancel := context.WithTimeout(c.lifetime, timing.Offline)
	defer cancel()
	resp, err := c.Origins.Do(ctx, &origin.Request{Method: http.MethodHead, URL: latest.url, Header: http.Header{"Via": {c.Via}}, Local: latest.local})
	if err == nil {
		_ = resp.Body.Close()
	}
	return ctx.Err() != nil && time.Since(latest.at) < hangingTerm
}
