package index

import "github.com/pcache/pcache/internal/lab/sim"

// policy is the settings of every peer's cache. Times are in seconds.
type policy struct {
	size int
	// A key is popular after more than threshold queries within a window.
	threshold      int
	window, expiry float64
	// noAging starts an index's lifetime anew at each cache, and noPending sends a lookup for each query.
	noAging, noPending bool
}

// entry is a row of the paper's figure 2.
type entry struct {
	frequency      int
	reset, expires float64
	// born is when the index left its home. It counts only if filled.
	born           float64
	filled, marked bool
	pending        []sim.Node
}

// cache is one peer's, by key.
type cache struct {
	entries map[uint32]*entry
	marked  int
}

// visit counts a query, and returns its key's entry. It follows algorithm 2.3.
func (c *cache) visit(p *policy, key uint32, now float64) *entry {
	e := c.entries[key]
	if e == nil || now > e.expires && len(e.pending) == 0 {
		if e == nil && len(c.entries)-c.marked >= p.size {
			c.replace(p, now)
		}
		e = &entry{reset: now, expires: now + p.expiry}
		c.entries[key] = e
	}
	if now-e.reset > p.window {
		e.frequency, e.reset = 0, now
	}
	e.frequency++
	return e
}

// replace removes the least used entry, or marks it if queries wait on it. It follows algorithm 2.1.
func (c *cache) replace(p *policy, now float64) {
	var victim uint32
	least := -1
	for key, e := range c.entries {
		frequency := e.frequency
		if now-e.reset > p.window {
			frequency = 0
		}
		// Ties go by key, since the order of a map would undo the seed.
		if !e.marked && (least < 0 || frequency < least || frequency == least && key > victim) {
			victim, least = key, frequency
		}
	}
	if e := c.entries[victim]; len(e.pending) > 0 {
		e.marked = true
		c.marked++
	} else {
		delete(c.entries, victim)
	}
}

// fill takes a reply, and returns the peers that waited for it. It follows algorithm 2.2.
func (c *cache) fill(p *policy, key uint32, born, now float64) (waiting []sim.Node) {
	e := c.entries[key]
	if e == nil || len(e.pending) == 0 {
		return nil
	}
	if waiting, e.pending = e.pending, nil; e.marked {
		delete(c.entries, key)
		c.marked--
	}
	if e.filled, e.born, e.expires = true, born, born+p.expiry; p.noAging {
		e.expires = now + p.expiry
	}
	return waiting
}
