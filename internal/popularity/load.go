package popularity

import (
	"math"
	"sync"
	"sync/atomic"
)

const (
	// loadHalfLife is after how many steps an answer counts half.
	loadHalfLife = 30
	// heardFor is for how many steps a peer's load counts, and maxHeard of how many peers.
	heardFor, maxHeard = 20, 1024
	// A node is busy above busyAt times the mean load, once it has answered minBusy requests lately.
	busyAt, minBusy = 1.1, 20
)

// Load is how many requests a node has lately answered for the cluster, for each unit of its weight.
// Every message carries its sender's, so the mean is known without waiting for gossip.
type Load struct {
	weight  float64
	pending atomic.Int64
	// past and mean hold the bits of a float64.
	past, mean atomic.Uint64

	mu    sync.Mutex
	heard map[string]heardLoad
}

type heardLoad struct {
	load float64
	age  int
}

// NewLoad returns the Load of a node that has answered nothing.
func NewLoad(weight float64) *Load { return &Load{weight: weight, heard: map[string]heardLoad{}} }

// Count adds an answer.
func (l *Load) Count() { l.pending.Add(1) }

func (l *Load) answers() float64 {
	return math.Float64frombits(l.past.Load()) + float64(l.pending.Load())
}

// Tell returns what to tell a peer, which is nothing if this node has no weight.
func (l *Load) Tell() *float32 {
	if l.weight == 0 {
		return nil
	}
	return new(float32(l.answers() / l.weight))
}

// Hear records what a peer told.
func (l *Load) Hear(peer string, load *float32) {
	if load == nil || !(*load >= 0 && *load < math.MaxFloat32) {
		return
	}
	l.mu.Lock()
	defer l.mu.Unlock()
	if _, known := l.heard[peer]; known || len(l.heard) < maxHeard {
		l.heard[peer] = heardLoad{load: float64(*load)}
	}
}

// Refer counts a request that was sent on to a peer of this weight, since it may be a while until that peer says so itself.
func (l *Load) Refer(peer string, weight float64) {
	l.mu.Lock()
	defer l.mu.Unlock()
	if known, ok := l.heard[peer]; ok && weight > 0 {
		known.load += 1 / weight
		l.heard[peer] = known
	}
}

// Of returns a peer's load, or the mean if it has not been heard of lately.
func (l *Load) Of(peer string) float64 {
	l.mu.Lock()
	defer l.mu.Unlock()
	if known, ok := l.heard[peer]; ok {
		return known.load
	}
	return math.Float64frombits(l.mean.Load())
}

// Step lets time pass.
func (l *Load) Step() {
	l.past.Store(math.Float64bits((math.Float64frombits(l.past.Load()) + float64(l.pending.Swap(0))) * math.Exp2(-1.0/loadHalfLife)))
	l.mu.Lock()
	defer l.mu.Unlock()
	var sum, nodes float64
	if l.weight > 0 {
		sum, nodes = l.answers()/l.weight, 1
	}
	for peer, known := range l.heard {
		sum, nodes = sum+known.load, nodes+1
		if known.age++; known.age < heardFor {
			l.heard[peer] = known
		} else {
			delete(l.heard, peer)
		}
	}
	l.mean.Store(math.Float64bits(ratio(sum, nodes)))
}

// Busy returns this node's load, and whether that is so far above the mean that others should help.
func (l *Load) Busy() (load float64, busy bool) {
	answers := l.answers()
	load = ratio(answers, l.weight)
	return load, answers >= minBusy && load > busyAt*math.Float64frombits(l.mean.Load())
}
