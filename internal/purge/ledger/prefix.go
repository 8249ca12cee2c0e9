package ledger

import (
	"cmp"
	"slices"

	"github.com/pcache/pcache/internal/httpcache"
	"github.com/pcache/pcache/internal/keyspace"
)

// maxPrefixes is how many of the latest purges by prefix are remembered.
const maxPrefixes = 256

// PrefixPurge is a Purge of every URL that starts so. The keys are part of the protocol and of the file.
type PrefixPurge struct {
	Prefix  httpcache.Prefix `cbor:"1,keyasint" json:"prefix"`
	Version uint64           `cbor:"2,keyasint" json:"version"`
}

// Prefixes returns the purges by prefix, the latest first. The caller must not change the slice.
func (l *Ledger) Prefixes() []PrefixPurge { return *l.prefixes.Load() }

// PrefixDigest sums them up. Nodes compare it in gossip.
func (l *Ledger) PrefixDigest() (digest uint64) {
	for _, purge := range l.Prefixes() {
		digest += (keyspace.Of(string(purge.Prefix)).Prefix() | 1) * purge.Version
	}
	return digest
}

// AddPrefix records a purge by prefix, and reports whether it was news.
func (l *Ledger) AddPrefix(purge PrefixPurge) bool {
	l.mu.Lock()
	defer l.mu.Unlock()
	known := l.Prefixes()
	superseded := slices.ContainsFunc(known, func(old PrefixPurge) bool { return old.Prefix == purge.Prefix && old.Version >= purge.Version })
	if superseded || !Plausible(purge.Version) || purge.Prefix == "" || len(purge.Prefix) > httpcache.MaxPrefixBytes {
		return false
	}
	l.Observe(purge.Version)
	next := append(slices.DeleteFunc(slices.Clone(known), func(old PrefixPurge) bool { return old.Prefix == purge.Prefix }), purge)
	slices.SortFunc(next, func(a, b PrefixPurge) int {
		return cmp.Or(cmp.Compare(b.Version, a.Version), cmp.Compare(a.Prefix, b.Prefix))
	})
	next = next[:min(len(next), maxPrefixes)]
	l.prefixes.Store(&next)
	return slices.Contains(next, purge)
}

// PrefixAfter returns the version of the last purge of a URL by prefix, if that is above epoch, and otherwise zero. It takes no lock.
func (l *Ledger) PrefixAfter(url string, epoch uint64) uint64 {
	for _, purge := range l.Prefixes() {
		if purge.Version <= epoch {
			break
		} else if purge.Prefix.Matches(url) {
			return purge.Version
		}
	}
	return 0
}

// EpochOf returns the version of the last known purge of a URL, by its key or by a prefix.
func (l *Ledger) EpochOf(key keyspace.Key, url string) uint64 {
	epoch := l.Epoch(key)
	return max(epoch, l.PrefixAfter(url, epoch))
}

// Bars reports whether a copy that is being offered has been purged. Peers name a URL only by its key,
// so a purge by prefix is then recorded under that key too, and the copy's holder hears of it like any other.
func (l *Ledger) Bars(key keyspace.Key, url string, epoch uint64) bool {
	if version := l.PrefixAfter(url, epoch); version > 0 {
		l.Add(Purge{key, version})
		return true
	}
	return epoch < l.Epoch(key)
}
