// Package claim collapses concurrent requests for an entry into one fetch. One
// request gets the claim, and the others wait for its result. A node has one table
// of claims, for its own clients and for the peers that ask it as their home.
//
// Unlike with singleflight, any goroutine may end a claim, and each waiter may give up alone.
package claim

import (
	"context"
	"sync"
	"time"

	"github.com/pcache/pcache/internal/entry"
	"github.com/pcache/pcache/internal/keyspace"
	"github.com/pcache/pcache/internal/timing"
)

// Result is how a claim ended. The zero value sends all waiters to the origin at once.
type Result struct {
	// Entry is what the claim brought, if it may be shared.
	Entry *entry.Entry
	// ByPeer says that another node fetched it.
	ByPeer bool
	// Retry says that nothing was fetched, so one waiter should take the next claim.
	Retry bool
}

// Table is the claims under way. The zero value is ready.
type Table struct {
	mu     sync.Mutex
	claims map[entry.ID]*Claim
}

// Claim is the right to fetch an entry while others wait.
type Claim struct {
	table *Table
	id    entry.ID
	done  chan struct{}
	// result is set before done closes.
	result Result
}

// Join returns the claim on an entry. If there was none, the caller now holds it and must call Done.
func (t *Table) Join(id entry.ID) (c *Claim, held bool) {
	t.mu.Lock()
	defer t.mu.Unlock()
	if c, ok := t.claims[id]; ok {
		return c, false
	}
	if t.claims == nil {
		t.claims = map[entry.ID]*Claim{}
	}
	c = &Claim{table: t, id: id, done: make(chan struct{})}
	t.claims[id] = c
	return c, true
}

// Any reports whether some variant of a URL is being fetched.
func (t *Table) Any(key keyspace.Key) bool {
	t.mu.Lock()
	defer t.mu.Unlock()
	for id := range t.claims {
		if id.Key == key {
			return true
		}
	}
	return false
}

// Done ends the claim on an entry, if there is one.
func (t *Table) Done(id entry.ID, result Result) {
	t.mu.Lock()
	c := t.claims[id]
	t.mu.Unlock()
	c.Done(result)
}

// Done releases all waiters. The first result stands, and a nil Claim is ignored.
func (c *Claim) Done(result Result) {
	if c == nil {
		return
	}
	c.table.mu.Lock()
	defer c.table.mu.Unlock()
	if c.table.claims[c.id] == c {
		delete(c.table.claims, c.id)
		c.result = result
		close(c.done)
	}
}

// Wait returns the result, or the zero value if ctx ends first. It ends a claim
// that takes too long, so that later requests do not wait for it too.
func (c *Claim) Wait(ctx context.Context) Result {
	defer time.AfterFunc(timing.Claim, func() { c.Done(Result{}) }).Stop()
	select {
	case <-c.done:
		return c.result
	case <-ctx.Done():
		return Result{}
	}
}
