package entry

import (
	"errors"
	"log/slog"
	"slices"
	"sync"

	"github.com/pcache/pcache/internal/blob"
	"github.com/pcache/pcache/internal/keyspace"
	"github.com/pcache/pcache/internal/purge/ledger"
)

// MaxVariants is how many responses are kept for one URL.
const MaxVariants = 32

// The reasons why an entry is not taken, beside blob.ErrNoRoom.
var (
	ErrSuperseded = errors.New("the store has the same or a higher version")
	ErrPurged     = errors.New("the URL was purged after the fetch began")

	errOtherBody = errors.New("the head is for another body")
)

// Store is a node's entries. Each is the label of its blob, and so is saved and evicted with it.
type Store struct {
	Blobs  *blob.Store
	Ledger *ledger.Ledger
	Log    *slog.Logger
	// locks order the writes to a URL, by its key's first byte. A hit from memory takes none.
	locks [256]sync.Mutex
}

func (s *Store) lock(key keyspace.Key) (unlock func()) {
	s.locks[key[0]].Lock()
	return s.locks[key[0]].Unlock
}

// Variants returns the entries of a URL, which all have the same Vary.
func (s *Store) Variants(key keyspace.Key) (variants []*Entry) {
	for _, b := range s.Blobs.Group(key.Prefix()) {
		e, ready := b.Label().(*Entry)
		if !ready || s.Ledger.PrefixAfter(e.URL, e.Epoch) > 0 {
			defer s.lock(key)()
			return s.variants(key)
		}
		if e.ID.Key == key {
			variants = append(variants, e)
		}
	}
	return variants
}

// variants needs the URL's lock. It decodes what has just been read from the disk. A crash or a
// failed read can leave a file that was purged or replaced, so that is judged as a new entry is.
func (s *Store) variants(key keyspace.Key) (variants []*Entry) {
	for _, b := range s.Blobs.Group(key.Prefix()) {
		e, known := b.Label().(*Entry)
		if !known {
			e = s.decode(b)
		}
		switch {
		case e == nil || e.ID.Key != key:
		case !known && e.Epoch < s.Ledger.Epoch(key), s.Ledger.PrefixAfter(e.URL, e.Epoch) > 0, supersedes(variants, e.Head):
			b.Drop()
		default:
			variants = append(dropRivals(variants, e.Head), e)
			defer b.SetLabel(e) // only once all are judged may a hit see it
		}
	}
	return variants
}

func (s *Store) decode(b *blob.Blob) *Entry {
	raw, _ := b.Label().(blob.RawLabel)
	head, err := decodeHead(raw)
	if err == nil && (head.ID.Blob() != b.ID || head.blobSize() != b.Length()) {
		err = blob.ErrDamaged
	}
	if err != nil {
		s.Log.Warn("dropping a stored object", "error", err)
		b.Drop()
		return nil
	}
	return &Entry{head, b}
}

// Get returns an entry, or nil.
func (s *Store) Get(id ID) *Entry { return find(s.Variants(id.Key), id) }

func find(variants []*Entry, id ID) *Entry {
	for _, e := range variants {
		if e.ID == id {
			return e
		}
	}
	return nil
}

// NextVersion returns a version above all that this node knows, and above the URL's stored ones.
func (s *Store) NextVersion(key keyspace.Key) uint64 {
	for _, e := range s.Variants(key) {
		s.Ledger.Observe(max(e.Version, e.Epoch))
	}
	return s.Ledger.Next()
}

// Create makes an entry visible in place of its lower versions, and returns the writer of its body.
func (s *Store) Create(head *Head, retention blob.Retention) (e *Entry, w *blob.Writer, err error) {
	e, err = s.put(head, retention, func(_ []*Entry, retention blob.Retention) (*blob.Blob, error) {
		if w, err = s.Blobs.Create(head.ID.Blob(), head, head.blobSize(), retention); err != nil {
			return nil, err
		}
		return w.Blob(), nil
	})
	return e, w, err
}

// Freshen stores a new head for the complete body of old.
func (s *Store) Freshen(old *Entry, head *Head, retention blob.Retention) (*Entry, error) {
	return s.put(head, retention, func(variants []*Entry, retention blob.Retention) (*blob.Blob, error) {
		if head.BodyID != old.BodyID || head.InPieces != old.InPieces {
			return nil, errOtherBody
		}
		if held := find(variants, old.ID); held != nil && held.BodyID == old.BodyID {
			old = held // which may have taken its file since
		}
		return s.Blobs.Relabel(old.Blob, head.ID.Blob(), head, retention)
	})
}

// put admits a head, has its blob made, and drops what it replaces.
func (s *Store) put(head *Head, retention blob.Retention, makeBlob func([]*Entry, blob.Retention) (*blob.Blob, error)) (*Entry, error) {
	defer s.lock(head.ID.Key)()
	variants := s.variants(head.ID.Key)
	switch {
	case s.Ledger.Bars(head.ID.Key, head.URL, head.Epoch):
		return nil, ErrPurged
	case supersedes(variants, head):
		return nil, ErrSuperseded
	}
	// Other nodes may rely on this copy, whatever its version.
	if held := find(variants, head.ID); held != nil && held.Blob.Retention() != blob.Exclusive {
		retention = max(retention, held.Blob.Retention())
	}
	b, err := makeBlob(variants, retention)
	if err != nil {
		return nil, err
	}
	variants = dropRivals(variants, head)
	for _, extra := range variants[min(len(variants), MaxVariants-1):] {
		extra.Blob.Drop()
	}
	e := &Entry{head, b}
	b.SetLabel(e)
	return e, nil
}

// rivals reports whether only one of two entries of a URL can stay. A change
// of Vary outdates all the variants that were told apart the old way.
func rivals(a, b *Head) bool { return a.ID == b.ID || !slices.Equal(a.Vary, b.Vary) }

func supersedes(variants []*Entry, head *Head) bool {
	return slices.ContainsFunc(variants, func(e *Entry) bool { return rivals(e.Head, head) && e.Version >= head.Version })
}

// dropRivals returns the variants that stay.
func dropRivals(variants []*Entry, head *Head) (kept []*Entry) {
	for _, e := range variants {
		if rivals(e.Head, head) {
			e.Blob.Drop()
		} else {
			kept = append(kept, e)
		}
	}
	return kept
}

// Purge drops the copies that a purge bars, and then records it in the ledger. So whoever
// finds it there finds no such copy. The caller must call each of the functions that delete their files.
func (s *Store) Purge(purge ledger.Purge) (deletions []func()) {
	if purge.Version <= s.Ledger.Epoch(purge.Key) || !ledger.Plausible(purge.Version) {
		return nil
	}
	defer s.lock(purge.Key)()
	for _, e := range s.variants(purge.Key) {
		if e.Epoch < purge.Version {
			deletions = append(deletions, e.Blob.Erase())
		}
	}
	s.Ledger.Add(purge)
	return deletions
}
