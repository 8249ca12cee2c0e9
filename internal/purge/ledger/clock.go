package ledger

import (
	"sync/atomic"
	"time"
)

// Clock hands out versions: the time in milliseconds, but always above every
// version heard of. Each message carries it, so a slow wall clock lowers none.
type Clock struct{ latest atomic.Uint64 }

// Plausible keeps one faulty peer from using up the versions. The bound moves
// with the time, so there is always room above what passed it.
func Plausible(version uint64) bool {
	const twoCenturies = 200 * 365 * 24 * int64(time.Hour/time.Millisecond)
	return version < uint64(time.Now().UnixMilli()+twoCenturies)
}

// Observe takes note of a version from elsewhere.
func (c *Clock) Observe(version uint64) {
	for {
		latest := c.latest.Load()
		if version <= latest || !Plausible(version) || c.latest.CompareAndSwap(latest, version) {
			return
		}
	}
}

// Latest returns the highest version seen.
func (c *Clock) Latest() uint64 { return c.latest.Load() }

// Next returns a version above all that were seen.
func (c *Clock) Next() uint64 {
	c.Observe(uint64(max(time.Now().UnixMilli()-1, 0)))
	return c.latest.Add(1)
}
