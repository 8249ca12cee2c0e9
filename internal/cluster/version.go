package cluster

import (
	"encoding/hex"
	"encoding/json"
	"errors"
	"io/fs"
	"os"
	"path/filepath"
	"sync/atomic"
	"time"

	"github.com/pcache/pcache/internal/atomicfile"
	"github.com/pcache/pcache/internal/keyspace"
	"github.com/pcache/pcache/internal/peer"
	"github.com/pcache/pcache/internal/store"
)

// clock hands out versions: the time in milliseconds, but always above every
// version heard of. Each message carries it, so a slow wall clock lowers none.
type clock struct{ latest atomic.Uint64 }

// plausible keeps one faulty peer from using up the versions. The bound moves
// with the time, so there is always room above what passed it.
func plausible(version uint64) bool {
	const twoCenturies = 200 * 365 * 24 * int64(time.Hour/time.Millisecond)
	return version < uint64(time.Now().UnixMilli()+twoCenturies)
}

func (c *clock) observe(version uint64) {
	for {
		latest := c.latest.Load()
		if version <= latest || !plausible(version) || c.latest.CompareAndSwap(latest, version) {
			return
		}
	}
}

func (c *clock) next(now time.Time) uint64 {
	c.observe(uint64(max(now.UnixMilli()-1, 0)))
	return c.latest.Add(1)
}

// NextVersion returns a version above all that this node knows, of this URL above all.
func (c *Cluster) NextVersion(key keyspace.Key) uint64 {
	for _, o := range c.store.Variants(key) {
		c.clock.observe(max(o.Version, o.Epoch))
	}
	return c.clock.next(time.Now())
}

const (
	ledgerFile   = "versions.json"
	ledgerFormat = 1
	// clockStride is how far ahead of the clock its saved value is, so that it
	// is seldom written and a restart still lands above every version given.
	clockStride = uint64(time.Minute / time.Millisecond)
)

// ledger is what a node remembers of versions across restarts.
type ledger struct {
	Format int    `json:"format"`
	Clock  uint64 `json:"clock"`
	// Purges maps keys, in hex, to versions.
	Purges map[string]uint64 `json:"purges"`

	digests [store.PurgeShelves]uint64
	failing bool
}

func (c *Cluster) loadLedger() {
	var saved ledger
	text, err := os.ReadFile(filepath.Join(c.cfg.Dir, ledgerFile))
	if err == nil {
		err = json.Unmarshal(text, &saved)
	}
	if err != nil && !errors.Is(err, fs.ErrNotExist) {
		c.cfg.Log.Warn("cannot read the saved versions; peers will supply them", "error", err)
	}
	c.clock.observe(saved.Clock)
	for name, version := range saved.Purges {
		if key, err := hex.DecodeString(name); err == nil && len(key) == len(keyspace.Key{}) {
			c.applyPurge(peer.Purge{Key: keyspace.Key(key), Version: version})
		}
	}
}

// saveLedger writes the ledger if it has moved on from saved.
func (c *Cluster) saveLedger(saved *ledger) {
	latest, digests := c.clock.latest.Load(), c.store.PurgeDigests()
	if digests == saved.digests && (latest == 0 || latest+clockStride/2 < saved.Clock) {
		return
	}
	*saved = ledger{Format: ledgerFormat, Clock: latest + clockStride, Purges: map[string]uint64{}, digests: digests, failing: saved.failing}
	for _, purge := range c.store.PurgesUnlike([store.PurgeShelves]uint64{}) {
		saved.Purges[purge.Key.String()] = purge.Version
	}
	text, err := json.Marshal(saved)
	if err == nil {
		err = atomicfile.Write(filepath.Join(c.cfg.Dir, ledgerFile), text, false)
	}
	if err != nil && !saved.failing {
		c.cfg.Log.Warn("cannot save versions and purges", "error", err)
	}
	saved.failing = err != nil
}
