package cache

import (
	"context"
	"sync"
	"time"

	"github.com/pcache/pcache/internal/timing"
)

const (
	maxHanging = 256
	// A host that hangs is tried again until it answers, or no client has wanted it for hangingTerm.
	hangingTerm = 10 * time.Minute
	// lateAnswerWait is how long an attempt goes on without its client, so that an origin that is only slow still renews the copy.
	lateAnswerWait = time.Minute
)

// Online answers one request in the usual way. It may be called again after its client has left.
type Online func(context.Context) (*Response, error)

// attempt is a call of an Online.
type attempt struct {
	began  time.Time
	giveUp context.CancelFunc
	// The rest is set once done is closed.
	done chan struct{}
	resp *Response
	err  error
}

func (c *Cache) attempt(online Online) *attempt {
	ctx, giveUp := context.WithCancel(c.lifetime)
	a := &attempt{began: time.Now(), giveUp: giveUp, done: make(chan struct{})}
	go func() {
		defer close(a.done)
		a.resp, a.err = online(ctx)
	}()
	return a
}

func (a *attempt) discard() {
	if a.err == nil && a.resp.Body != nil {
		_ = a.resp.Body.Close()
	}
}

// hangingHosts is the origins that clients need not wait for again. The zero value has none.
type hangingHosts struct {
	mu    sync.Mutex
	hosts map[string]*hangingHost
}

// hangingHost has the latest request that got a last copy. Trying that one shows whether only some other URL hangs.
type hangingHost struct {
	latest   Online
	wantedAt time.Time
}

func (h *hangingHosts) has(host string) bool {
	h.mu.Lock()
	defer h.mu.Unlock()
	return h.hosts[host] != nil
}

func (h *hangingHosts) remove(host string) {
	h.mu.Lock()
	defer h.mu.Unlock()
	delete(h.hosts, host)
}

// noteHanging has a host's last copies answer until it is back.
func (c *Cache) noteHanging(host string, latest Online) {
	h := &c.hanging
	h.mu.Lock()
	defer h.mu.Unlock()
	if h.hosts == nil {
		h.hosts = map[string]*hangingHost{}
	}
	if h.hosts[host] == nil && len(h.hosts) < maxHanging {
		c.Log.Warn("an origin hangs, so its last copies answer until it is back", "host", host)
		h.hosts[host] = &hangingHost{}
		go c.retry(host, h.hosts[host])
	}
	if known := h.hosts[host]; known != nil {
		known.latest, known.wantedAt = latest, time.Now()
	}
}

func (c *Cache) retry(host string, known *hangingHost) {
	for {
		select {
		case <-c.lifetime.Done():
			return
		case <-time.After(timing.Offline):
		}
		c.hanging.mu.Lock()
		now, back := *known, c.hanging.hosts[host] != known
		c.hanging.mu.Unlock()
		if back {
			return
		} else if time.Since(now.wantedAt) > hangingTerm {
			c.hanging.remove(host)
			return
		}
		go c.awaitLateAnswer(host, c.attempt(now.latest))
	}
}

// awaitLateAnswer ends an attempt that no client waits for. A quick failure, too, shows that the host no longer hangs.
func (c *Cache) awaitLateAnswer(host string, a *attempt) {
	defer a.giveUp()
	defer time.AfterFunc(lateAnswerWait, a.giveUp).Stop()
	<-a.done
	if time.Since(a.began) < timing.Offline || a.err == nil && a.resp.Outcome.Status != 0 && !a.originDown() {
		c.hanging.remove(host)
	}
	a.discard() // a body that is being stored arrives all the same
}
