package claim

import (
	"context"
	"sync"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/pcache/pcache/internal/entry"
	"github.com/pcache/pcache/internal/keyspace"
	"github.com/pcache/pcache/internal/timing"
)

var a, b = entry.ID{Key: keyspace.Of("a")}, entry.ID{Key: keyspace.Of("b")}

func TestOneHoldsTheClaimAndAllGetTheFirstResult(t *testing.T) {
	var table Table
	var holders atomic.Int32
	var joined, done sync.WaitGroup
	joined.Add(50)
	for range 50 {
		done.Go(func() {
			c, held := table.Join(a)
			joined.Done()
			if held {
				holders.Add(1)
				joined.Wait()
				c.Done(Result{Retry: true})
				c.Done(Result{ByPeer: true})
			}
			if got := c.Wait(t.Context()); got != (Result{Retry: true}) {
				t.Errorf("a waiter got %+v", got)
			}
		})
	}
	if done.Wait(); holders.Load() != 1 {
		t.Errorf("%d held the claim", holders.Load())
	}
}

func TestAnEndedClaimLeavesTheNextAlone(t *testing.T) {
	var table Table
	first, _ := table.Join(a)
	table.Join(b)
	if first.Done(Result{}); table.Any(a.Key) {
		t.Error("an ended claim is still under way")
	}
	_, held := table.Join(a)
	if first.Done(Result{}); !held || !table.Any(a.Key) {
		t.Error("the next claim did not start, or was ended by the last")
	}
}

func TestAWaiterGivesUpAlone(t *testing.T) {
	var table Table
	c, _ := table.Join(a)
	ctx, cancel := context.WithCancel(t.Context())
	cancel()
	early := c.Wait(ctx)
	table.Done(a, Result{Retry: true})
	if late := c.Wait(t.Context()); early.Retry || !late.Retry {
		t.Errorf("got %+v and %+v", early, late)
	}
}

func TestAClaimThatTakesTooLongEndsForAll(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var table Table
		c, _ := table.Join(a)
		start := time.Now()
		if c.Wait(t.Context()); time.Since(start) != timing.Claim || table.Any(a.Key) {
			t.Errorf("waited %s; still under way: %t", time.Since(start), table.Any(a.Key))
		}
	})
}
