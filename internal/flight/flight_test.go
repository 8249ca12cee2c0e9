package flight

import (
	"context"
	"sync"
	"sync/atomic"
	"testing"
)

func TestOneLeadsAndAllGetTheFirstOutcome(t *testing.T) {
	var g Group[string, int]
	var leaders atomic.Int32
	var joined, done sync.WaitGroup
	joined.Add(50)
	for range 50 {
		done.Go(func() {
			f, leader := g.Join("a")
			joined.Done()
			if leader {
				leaders.Add(1)
				joined.Wait()
				f.Land(1)
				f.Land(2)
			}
			if got := f.Wait(t.Context()); got != 1 {
				t.Errorf("a waiter got %d", got)
			}
		})
	}
	if done.Wait(); leaders.Load() != 1 {
		t.Errorf("%d leaders", leaders.Load())
	}
}

func TestALandedFlightLeavesTheNextAlone(t *testing.T) {
	var g Group[string, int]
	isA := func(key string) bool { return key == "a" }
	first, _ := g.Join("a")
	g.Join("b")
	if first.Land(1); g.Any(isA) {
		t.Error("a landed flight is still under way")
	}
	_, leader := g.Join("a")
	if first.Land(1); !leader || !g.Any(isA) {
		t.Error("the next flight did not start, or was ended by the last")
	}
}

func TestAWaiterGivesUpAlone(t *testing.T) {
	var g Group[string, int]
	f, _ := g.Join("a")
	ctx, cancel := context.WithCancel(t.Context())
	cancel()
	impatient := f.Wait(ctx)
	f.Land(1)
	if patient := f.Wait(t.Context()); impatient != 0 || patient != 1 {
		t.Errorf("got %d and %d", impatient, patient)
	}
}
