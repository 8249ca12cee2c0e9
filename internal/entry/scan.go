package entry

import (
	"cmp"
	"hash/crc32"
	"math"
	"slices"

	"github.com/pcache/pcache/internal/blob"
	"github.com/pcache/pcache/internal/httpcache"
)

// maxScanned is how many heads one call of Scan reads.
const maxScanned = 1024

// hostTag is zero for no host.
func hostTag(host string) blob.Tag {
	if host == "" {
		return 0
	}
	return max(blob.Tag(crc32.ChecksumIEEE([]byte(host))), 1)
}

// Scan visits the entries whose URL has a prefix, in the order of their keys, starting at a position in the key space.
// The length is blob.UnknownSize while the body is arriving.
// It reads heads without disturbing the store, and so may find some that are purged. It stops after a bounded
// amount of work, or at the end of a URL for which visit has returned false. It returns the last position that it has covered.
func (s *Store) Scan(prefix httpcache.Prefix, from uint64, visit func(head *Head, length int64) bool) (through uint64) {
	ids, through := s.candidates(hostTag(prefix.Host()), from)
	for _, id := range ids {
		if id.Group > through {
			break
		}
		if head, length := s.peek(id); head != nil && prefix.Matches(head.URL) && !visit(head, length) {
			through = id.Group
		}
	}
	return through
}

// candidates returns the first entries from a position on that may have a tag, and the position up to which those are all.
func (s *Store) candidates(tag blob.Tag, from uint64) (ids []blob.ID, through uint64) {
	through = math.MaxUint64
	keepFirst := func() {
		slices.SortFunc(ids, func(a, b blob.ID) int { return cmp.Or(cmp.Compare(a.Group, b.Group), cmp.Compare(a.Member, b.Member)) })
		if ids = slices.Compact(ids); len(ids) > maxScanned+MaxVariants {
			through, ids = ids[maxScanned].Group, ids[:maxScanned+MaxVariants]
		}
	}
	s.Blobs.Each(func(held blob.Held) {
		if id := held.ID; id.Group >= from && id.Group <= through && (tag == 0 || held.Tag == 0 || held.Tag == tag) && !IsPiece(id) && !IsName(id) {
			if ids = append(ids, id); len(ids) == 2*maxScanned {
				keepFirst()
			}
		}
	})
	keepFirst()
	return ids, through
}

// peek returns the head of a blob, or nil, and the length of its whole body.
func (s *Store) peek(id blob.ID) (head *Head, length int64) {
	label, length := s.Blobs.Peek(id)
	switch label := label.(type) {
	case *Entry:
		head = label.Head
	case blob.RawLabel:
		if head, _ = decodeHead(label); head != nil { // the next real use reports damage
			s.Blobs.SetTag(id, head.Tag())
		}
	}
	if head != nil && head.InPieces {
		length = head.Size
	}
	return head, length
}

// Erase drops the variants of a URL that a purge by prefix bars, and deletes their files.
func (s *Store) Erase(head *Head) {
	var deletions []func()
	unlock := s.lock(head.ID.Key)
	for _, b := range s.Blobs.Group(head.ID.Key.Prefix()) {
		e, known := b.Label().(*Entry)
		if !known {
			e = s.decode(b)
		}
		if e != nil && s.Ledger.PrefixAfter(e.URL, e.Epoch) > 0 {
			deletions = append(deletions, b.Erase())
		}
	}
	unlock()
	for _, deleteFile := range deletions {
		deleteFile()
	}
}
