package cluster

import (
	"context"
	"sync"
	"time"

	"github.com/pcache/pcache/internal/dht"
	"github.com/pcache/pcache/internal/keyspace"
	"github.com/pcache/pcache/internal/peer"
	"github.com/pcache/pcache/internal/store"
)

const (
	// floodPatience is how soon a delegate must show a sign of life, before the next one is tried.
	floodPatience = 400 * time.Millisecond
	// floodTimeout bounds a flood as a whole.
	floodTimeout = 10 * time.Second
	// maxHoldings is how many holders a survey lists.
	maxHoldings = 1024
)

// PurgeResult counts nodes: those that confirmed a purge, and among them those
// that had a copy and those that did not say.
type PurgeResult struct{ Reached, Held, Unknown int }

// Purge removes a URL from every node that can be reached.
func (c *Cluster) Purge(key keyspace.Key) PurgeResult {
	total := c.flood(c.lifetime, peer.Flood{Purge: c.newPurge(key)})
	return PurgeResult{Reached: int(total.Reached), Held: int(total.Held), Unknown: int(total.Reached - total.Held - total.Empty)}
}

func (c *Cluster) newPurge(key keyspace.Key) *peer.Purge {
	return &peer.Purge{Key: key, Version: c.NextVersion(key)}
}

func (c *Cluster) applyPurge(purge peer.Purge) {
	if plausible(purge.Version) {
		c.clock.observe(purge.Version)
		c.store.Purge(store.Purge(purge))
	}
}

// purgeNews returns the purge of key, if it is later than the one that a peer knows.
func (c *Cluster) purgeNews(key keyspace.Key, known uint64) []peer.Purge {
	if epoch := c.store.Epoch(key); epoch > known {
		return []peer.Purge{{Key: key, Version: epoch}}
	}
	return nil
}

// Outdated reports whether a URL was invalidated after a fetch took its version.
func (c *Cluster) Outdated(key keyspace.Key, version uint64) bool {
	invalidated, ok := c.invalidations.Peek(key)
	return ok && version < invalidated
}

// Invalidate acts on word from the origin that a URL has changed. Only one that
// is stored, or being fetched, costs a broadcast. It returns when the copies
// are gone, or once silent peers have used up a request's patience.
func (c *Cluster) Invalidate(key keyspace.Key, shared bool) {
	c.invalidations.Add(key, c.NextVersion(key))
	held := c.holds(key)
	if !shared || len(c.View().Peers) == 0 {
		if held {
			c.applyPurge(*c.newPurge(key))
		}
		return
	}
	done := make(chan struct{})
	go func() {
		defer close(done)
		if held {
			c.Purge(key)
		} else {
			_, _, _ = c.askHome(c.lifetime, key, peer.Request{Invalidate: &key}, &Patience{}) // HTTP asks no more than an attempt
		}
	}()
	timeout := time.NewTimer(totalPatience)
	defer timeout.Stop()
	select {
	case <-done:
	case <-timeout.C:
	}
}

func (c *Cluster) holds(key keyspace.Key) bool {
	return len(c.store.Variants(key)) > 0 || c.elsewhere.Contains(key) ||
		c.claims.Any(func(id store.ID) bool { return id.Key == key })
}

func (c *Cluster) purgeIfHeld(ctx context.Context, key keyspace.Key, asker dht.ID, avoid []dht.ID) *peer.Reply {
	c.invalidations.Add(key, c.NextVersion(key))
	if c.holds(key) || len(c.probe(ctx, peer.Lookup{Key: key, Patience: probeWait}, asker, avoid)) > 0 {
		c.Purge(key)
	}
	return &peer.Reply{}
}

// flood acts on a message here, and hands it to one delegate in each bucket
// at or beyond its depth. Every node gets it once.
func (c *Cluster) flood(ctx context.Context, message peer.Flood) *peer.Reply {
	total := &peer.Reply{Reached: 1}
	if message.Purge != nil {
		c.applyPurge(*message.Purge)
		if c.store.RemovedBy(store.Purge(*message.Purge)) {
			total.Held = 1
		} else {
			total.Empty = 1
		}
		c.elsewhere.Remove(message.Purge.Key)
		ctx = c.lifetime // it must arrive even if its sender does not stay to hear
	}
	if message.Survey != nil {
		if o := c.Newest(*message.Survey); o != nil && c.Shareable(o.Meta) {
			total.Holdings = []peer.Holding{{Node: peer.ContactOf(c.Self()), Role: c.RoleOf(o).String(), Version: o.Version}}
		}
	}
	ctx, cancel := context.WithTimeout(ctx, floodTimeout)
	defer cancel()
	var mu sync.Mutex
	var branches sync.WaitGroup
	for bucket, members := range c.View().Buckets {
		if bucket < int(message.Depth) || len(members) == 0 {
			continue
		}
		onward := message
		onward.Depth = uint8(bucket + 1)
		branches.Go(func() {
			if reply := c.AskAny(ctx, members, peer.Request{Flood: &onward}, floodPatience); reply != nil {
				mu.Lock()
				defer mu.Unlock()
				total.Reached += reply.Reached
				total.Held += reply.Held
				total.Empty += reply.Empty
				total.Holdings = append(total.Holdings, reply.Holdings...)
			}
		})
	}
	branches.Wait()
	total.Holdings = total.Holdings[:min(len(total.Holdings), maxHoldings)]
	return total
}

// AskAny returns the reply of the first of some nodes that answers, or nil.
func (c *Cluster) AskAny(ctx context.Context, nodes []dht.Contact, req peer.Request, patience time.Duration) *peer.Reply {
	for _, node := range nodes {
		if ctx.Err() != nil {
			break
		}
		if call, err := c.Ask(ctx, node, req, patience); err == nil {
			return &call.Reply
		}
	}
	return nil
}
