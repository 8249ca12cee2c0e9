package proximity

import "slices"

// usage is what a super-peer remembers of the queries for one resource. Time is counted in queries.
type usage struct{ frequency, last int32 }

// eviction prices a resource; a full cache gives up its cheapest.
type eviction func(u usage, now int32) int

// frequencyTimesRecency is the paper's equation 16. As printed, it values a resource more the longer it lies idle.
func frequencyTimesRecency(u usage, now int32) int { return int(u.frequency) * int(now-u.last) }

// frequencyAlone is LFU, which is what the paper calls its rule.
func frequencyAlone(u usage, _ int32) int { return int(u.frequency) }

// cache says where resources are. It is a slice because it holds a few dozen at most.
type cache []entry

type entry struct{ resource, location int }

func (c cache) index(resource int) int {
	return slices.IndexFunc(c, func(e entry) bool { return e.resource == resource })
}

// offer reports whether the cache took the entry. A full one takes only what costs more than its cheapest.
func (c *cache) offer(e entry, capacity int, cost func(resource int) int) bool {
	slot := c.index(e.resource)
	if slot < 0 && len(*c) < capacity {
		*c = append(*c, e)
		return true
	}
	if slot < 0 {
		lowest := cost(e.resource)
		for i, held := range *c {
			if price := cost(held.resource); price < lowest {
				slot, lowest = i, price
			}
		}
	}
	if slot >= 0 {
		(*c)[slot] = e
	}
	return slot >= 0
}
