// Package ledger is a node's record of what is outdated: the version clock, the
// latest purges, and the URLs that unsafe methods changed. It outlives the process.
package ledger

import (
	"cmp"
	"slices"
	"sync"
	"sync/atomic"

	"github.com/hashicorp/golang-lru/v2/simplelru"

	"github.com/pcache/pcache/internal/keyspace"
)

const (
	// Shards divide the purges by key. A node remembers the latest purgesPerShard in each. What it
	// keeps depends only on the purges, so nodes that have heard the same ones agree.
	Shards         = 32
	purgesPerShard = 128
	// maxChanges is how many changed URLs are remembered.
	maxChanges = 8192
)

// Purge is a version with no body. It bars every copy of a URL that was fetched without knowing of it.
type Purge struct {
	Key     keyspace.Key `cbor:"1,keyasint"`
	Version uint64       `cbor:"2,keyasint"`
}

// Digests sums up the purges, with a number for each shard. Nodes compare them in gossip.
type Digests [Shards]uint64

// Change records that an unsafe method succeeded on a URL. It becomes a purge only if a copy turns up.
type Change struct {
	Version uint64 `json:"version"`
	// Told is the score for the key of the best home that knows. A better one has yet to hear.
	Told float64 `json:"told"`
}

// Ledger is safe for concurrent use.
type Ledger struct {
	Clock
	prefixes atomic.Pointer[[]PrefixPurge]

	mu      sync.Mutex
	shards  [Shards][]Purge // highest version first
	digests Digests
	changes *simplelru.LRU[keyspace.Key, Change]
	// edits counts the edits of changes.
	edits uint64
}

// New returns an empty ledger.
func New() *Ledger {
	changes, _ := simplelru.NewLRU[keyspace.Key, Change](maxChanges, nil) // fails only on a size below one
	l := &Ledger{changes: changes}
	l.prefixes.Store(new([]PrefixPurge))
	return l
}

func shardOf(key keyspace.Key) int { return int(key[0]) % Shards }

// Epoch returns the version of the last known purge of a URL, or zero.
func (l *Ledger) Epoch(key keyspace.Key) uint64 {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.epoch(key)
}

func (l *Ledger) epoch(key keyspace.Key) uint64 {
	for _, purge := range l.shards[shardOf(key)] {
		if purge.Key == key {
			return purge.Version
		}
	}
	return 0
}

// Add records a purge, and reports whether it was news.
func (l *Ledger) Add(purge Purge) bool {
	l.mu.Lock()
	defer l.mu.Unlock()
	if !Plausible(purge.Version) || purge.Version <= l.epoch(purge.Key) {
		return false
	}
	l.Observe(purge.Version)
	index := shardOf(purge.Key)
	shard := slices.DeleteFunc(l.shards[index], func(old Purge) bool { return old.Key == purge.Key })
	at, _ := slices.BinarySearchFunc(shard, purge, func(a, b Purge) int {
		return cmp.Or(cmp.Compare(b.Version, a.Version), slices.Compare(a.Key[:], b.Key[:]))
	})
	shard = slices.Insert(shard, at, purge)
	l.shards[index] = shard[:min(len(shard), purgesPerShard)]
	l.digests[index] = 0
	for _, kept := range l.shards[index] {
		l.digests[index] += (kept.Key.Prefix() | 1) * kept.Version
	}
	return true
}

// Since returns the purge of a URL, if it is later than the one that a peer knows.
func (l *Ledger) Since(key keyspace.Key, known uint64) []Purge {
	if epoch := l.Epoch(key); epoch > known {
		return []Purge{{key, epoch}}
	}
	return nil
}

// Digests returns the present ones.
func (l *Ledger) Digests() Digests {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.digests
}

// Missing returns the purges that a node with these digests may lack.
func (l *Ledger) Missing(digests Digests) (missing []Purge) {
	l.mu.Lock()
	defer l.mu.Unlock()
	for i, shard := range l.shards {
		if l.digests[i] != digests[i] {
			missing = append(missing, shard...)
		}
	}
	return missing
}

// AddChange records a change, or that a better home has been told of it.
func (l *Ledger) AddChange(key keyspace.Key, change Change) {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.Observe(change.Version)
	known, ok := l.changes.Peek(key)
	if !ok || change.Version > known.Version || change.Version == known.Version && change.Told < known.Told {
		l.changes.Add(key, change)
		l.edits++
	}
}

// ChangedSince reports whether a URL changed after a fetch took this version.
func (l *Ledger) ChangedSince(key keyspace.Key, version uint64) bool {
	l.mu.Lock()
	defer l.mu.Unlock()
	change, _ := l.changes.Peek(key)
	return version < change.Version
}

// Changes returns a copy of the changes.
func (l *Ledger) Changes() map[keyspace.Key]Change {
	l.mu.Lock()
	defer l.mu.Unlock()
	changes := make(map[keyspace.Key]Change, l.changes.Len())
	for _, key := range l.changes.Keys() {
		changes[key], _ = l.changes.Peek(key)
	}
	return changes
}
