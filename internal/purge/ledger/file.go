package ledger

import (
	"cmp"
	"encoding/hex"
	"encoding/json"
	"errors"
	"io/fs"
	"maps"
	"os"
	"path/filepath"
	"slices"
	"sync/atomic"
	"time"

	"github.com/pcache/pcache/internal/atomicfile"
	"github.com/pcache/pcache/internal/keyspace"
)

const (
	fileName   = "versions.json"
	fileFormat = 1
	// clockStride is how far ahead of the clock its saved value is, so that it
	// is seldom written.
	clockStride = uint64(time.Minute / time.Millisecond)
	// A new change waits this long for each change in the file, so that a stream of POSTs does not keep the disk busy.
	pausePerChange = 4 * time.Millisecond
)

// saved is the file's content. Its maps have keys in hex.
type saved struct {
	Format   int               `json:"format"`
	Clock    uint64            `json:"clock"`
	Purges   map[string]uint64 `json:"purges"`
	Changes  map[string]Change `json:"changes,omitempty"`
	Prefixes []PrefixPurge     `json:"prefixes,omitempty"`
	Sweeping bool              `json:"sweeping,omitempty"`
}

// File keeps a ledger in a node's folder. It is not safe for concurrent use.
type File struct {
	*Ledger
	// Sweeps counts the purges by prefix whose copies are not all deleted yet. After Open it is 1 if the last run left any.
	Sweeps atomic.Int32
	path   string
	// The rest is the ledger's state at the last write that succeeded.
	savedClock    uint64
	savedDigests  Digests
	savedPrefixes uint64
	savedEdits    uint64
	savedSweeping bool
	savedAt       time.Time
}

// Open reads a folder's ledger. On an error it still returns one, with whatever could be read.
func Open(dir string) (*File, error) {
	f := &File{Ledger: New(), path: filepath.Join(dir, fileName)}
	var content saved
	text, err := os.ReadFile(f.path)
	if err == nil {
		err = json.Unmarshal(text, &content)
	}
	// A clock that ran with the time goes on from there. Were it to jump ahead, it would outrank later purges behind a partition.
	if content.Clock > uint64(time.Now().UnixMilli())+clockStride {
		f.Observe(content.Clock)
	}
	for name, version := range content.Purges {
		if key, ok := parseKey(name); ok {
			f.Add(Purge{key, version})
		}
	}
	for _, purge := range content.Prefixes {
		f.AddPrefix(purge)
	}
	if f.savedSweeping = content.Sweeping; content.Sweeping {
		f.Sweeps.Store(1)
	}
	oldestFirst := func(a, b string) int { return cmp.Compare(content.Changes[a].Version, content.Changes[b].Version) }
	for _, name := range slices.SortedFunc(maps.Keys(content.Changes), oldestFirst) {
		if key, ok := parseKey(name); ok && Plausible(content.Changes[name].Version) {
			f.AddChange(key, content.Changes[name])
		}
	}
	if errors.Is(err, fs.ErrNotExist) {
		return f, nil
	}
	return f, err
}

func parseKey(name string) (key keyspace.Key, ok bool) {
	bytes, err := hex.DecodeString(name)
	if err != nil || len(bytes) != len(key) {
		return key, false
	}
	return keyspace.Key(bytes), true
}

// Save writes the file if the ledger has moved on. After a failure, the next call tries again.
// Unless it is the last call, changes alone may wait.
func (f *File) Save(last bool) error {
	f.mu.Lock()
	latest, digests, edits, changes := f.Latest(), f.digests, f.edits, f.changes.Len()
	f.mu.Unlock()
	changesDue := edits != f.savedEdits && (last || time.Since(f.savedAt) >= time.Duration(changes)*pausePerChange)
	clockDue := latest > 0 && (last || latest+clockStride/2 >= f.savedClock)
	prefixes, sweeping := f.PrefixDigest(), f.Sweeps.Load() > 0
	if digests == f.savedDigests && prefixes == f.savedPrefixes && sweeping == f.savedSweeping && !changesDue && !clockDue {
		return nil
	}
	content := saved{Format: fileFormat, Clock: latest + clockStride, Purges: map[string]uint64{}, Changes: map[string]Change{}, Prefixes: f.Prefixes(), Sweeping: sweeping}
	for _, purge := range f.Missing(Digests{}) {
		content.Purges[purge.Key.String()] = purge.Version
	}
	for key, change := range f.Changes() {
		content.Changes[key.String()] = change
	}
	text, err := json.Marshal(content)
	if err == nil {
		err = atomicfile.Write(f.path, text, false)
	}
	if err == nil {
		f.savedClock, f.savedDigests, f.savedPrefixes, f.savedEdits, f.savedAt = content.Clock, digests, prefixes, edits, time.Now()
		f.savedSweeping = sweeping
	}
	return err
}
