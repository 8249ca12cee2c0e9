package journal

import (
	"cmp"
	"crypto/sha256"
	"net/http"
	"slices"
	"strings"
	"sync"
	"time"

	lru "github.com/hashicorp/golang-lru/v2"

	"github.com/pcache/pcache/internal/metrics"
)

const (
	// LargeBytes is the size from which a response is large.
	LargeBytes = 1 << 20
	// SignedLink is the reason of a file that was stored, and then fetched again under another signed link.
	SignedLink = "signed-link"

	maxLarge = 256
	// largeTerm is how long a row is kept after its last response.
	largeTerm = 24 * time.Hour
	// maxLargeURL is generous, because a remedy is made from the end of the path.
	maxLargeURL = 4096
	// maxSignedFiles is how many files' last signed links are remembered.
	maxSignedFiles = 1024
)

// Large sums the large responses that were not cached for one reason: those of
// one URL under any query, or the tunnels to one host and port.
type Large struct {
	// Time, URL and Status are the last response's. URL is redacted.
	Time   time.Time
	Method string
	URL    string
	Status int
	Reason string
	// Signed is what IsSigned said of the URL.
	Signed bool
	// Bytes is the most that one response carried.
	Bytes, TotalBytes int64
	Requests          int
}

type largeKey struct{ method, file, reason string }

// largeTable is kept apart from the latest requests, so that small ones cannot push a row out.
type largeTable struct {
	mu   sync.Mutex
	rows map[largeKey]Large
	// links maps the hash of a URL without its query to that of the link by which it was last stored.
	links *lru.Cache[[sha256.Size]byte, [sha256.Size]byte]
}

func newLargeTable() *largeTable {
	links, _ := lru.New[[sha256.Size]byte, [sha256.Size]byte](maxSignedFiles) // fails only on a size below one
	return &largeTable{rows: map[largeKey]Large{}, links: links}
}

func (t *largeTable) add(e Entry) {
	if e.Reason == "" {
		if !t.storedUnderAnotherLink(e) {
			return
		}
		e.Reason = SignedLink
	}
	url := Redact(e.URL)
	url = strings.Clone(url[:min(len(url), maxLargeURL)])
	file, _, _ := strings.Cut(url, "?")
	key := largeKey{strings.Clone(e.Method), file, e.Reason}

	t.mu.Lock()
	defer t.mu.Unlock()
	row := t.rows[key]
	if e.Time.Sub(row.Time) > largeTerm {
		row = Large{}
		t.makeRoom(e.Time)
	}
	t.rows[key] = Large{
		Time: e.Time, Method: key.method, URL: url, Status: e.Status, Reason: e.Reason, Signed: IsSigned(e.URL),
		Bytes: max(row.Bytes, e.Bytes), TotalBytes: row.TotalBytes + e.Bytes, Requests: row.Requests + 1,
	}
}

// storedUnderAnotherLink reports whether a whole file has come from its origin again, with another signature.
func (t *largeTable) storedUnderAnotherLink(e Entry) bool {
	if e.Result != metrics.Miss || e.Status != http.StatusOK || !IsSigned(e.URL) {
		return false
	}
	path, _, _ := strings.Cut(e.URL, "?")
	file, link := sha256.Sum256([]byte(path)), sha256.Sum256([]byte(e.URL))
	last, seen := t.links.Get(file)
	t.links.Add(file, link)
	return seen && last != link
}

// makeRoom drops the rows that have expired. If the table is still full, it drops the one with the fewest bytes.
func (t *largeTable) makeRoom(now time.Time) {
	var least largeKey
	var leastBytes int64
	for key, row := range t.rows {
		if now.Sub(row.Time) > largeTerm {
			delete(t.rows, key)
		} else if leastBytes == 0 || row.TotalBytes < leastBytes {
			least, leastBytes = key, row.TotalBytes
		}
	}
	if len(t.rows) >= maxLarge {
		delete(t.rows, least)
	}
}

// Large returns the large responses that were not cached, with the most bytes first.
func (j *Journal) Large() []Large {
	var rows []Large
	j.large.mu.Lock()
	for _, row := range j.large.rows {
		if time.Since(row.Time) <= largeTerm {
			rows = append(rows, row)
		}
	}
	j.large.mu.Unlock()
	slices.SortFunc(rows, func(a, b Large) int {
		return cmp.Or(cmp.Compare(b.TotalBytes, a.TotalBytes), b.Time.Compare(a.Time))
	})
	return rows
}
