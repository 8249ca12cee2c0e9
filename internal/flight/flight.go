// Package flight lets one caller do a piece of work while others wait for its
// outcome. Unlike singleflight, the leader may land from any goroutine, and
// each waiter may give up alone.
package flight

import (
	"context"
	"sync"
)

// Group is the flights under way. The zero value is ready.
type Group[K comparable, V any] struct {
	mu      sync.Mutex
	flights map[K]*Flight[V]
}

// Flight is one piece of work.
type Flight[V any] struct {
	// mu is the group's, and guards the rest. leave is nil once it has landed.
	mu    *sync.Mutex
	leave func()
	// landed is made by the first waiter, as most flights have none.
	landed  chan struct{}
	outcome V
}

// Join returns the flight for key. If it had to start one, the caller is the
// leader and must call Land.
func (g *Group[K, V]) Join(key K) (f *Flight[V], leader bool) {
	g.mu.Lock()
	defer g.mu.Unlock()
	if f, ok := g.flights[key]; ok {
		return f, false
	}
	if g.flights == nil {
		g.flights = map[K]*Flight[V]{}
	}
	f = &Flight[V]{mu: &g.mu, leave: func() { delete(g.flights, key) }}
	g.flights[key] = f
	return f, true
}

// Any reports whether a flight under way has a key that matches.
func (g *Group[K, V]) Any(matches func(K) bool) bool {
	g.mu.Lock()
	defer g.mu.Unlock()
	for key := range g.flights {
		if matches(key) {
			return true
		}
	}
	return false
}

// Land ends the flight for key, if there is one.
func (g *Group[K, V]) Land(key K, outcome V) {
	g.mu.Lock()
	f := g.flights[key]
	g.mu.Unlock()
	if f != nil {
		f.Land(outcome)
	}
}

// Land ends the flight and releases all its waiters. The first outcome stands.
func (f *Flight[V]) Land(outcome V) {
	f.mu.Lock()
	defer f.mu.Unlock()
	if f.leave == nil {
		return
	}
	f.leave()
	if f.leave, f.outcome = nil, outcome; f.landed != nil {
		close(f.landed)
	}
}

// Wait returns the flight's outcome, or the zero value if ctx ends first.
func (f *Flight[V]) Wait(ctx context.Context) (outcome V) {
	f.mu.Lock()
	if f.leave == nil {
		defer f.mu.Unlock()
		return f.outcome
	}
	if f.landed == nil {
		f.landed = make(chan struct{})
	}
	f.mu.Unlock()
	select {
	case <-f.landed:
		return f.outcome
	case <-ctx.Done():
		return outcome
	}
}
