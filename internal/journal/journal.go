// Package journal records finished requests: all of them in an optional access
// log, and the latest that were not cached for the dashboard. It keeps no
// credential and no query.
package journal

import (
	"crypto/sha256"
	"fmt"
	"log/slog"
	"net/netip"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/pcache/pcache/internal/httpcache"
	"github.com/pcache/pcache/internal/metrics"
)

const (
	maxUncached = 100
	// maxShownURL is how much of a URL is remembered for the dashboard.
	maxShownURL = 512
)

// Entry is one finished request or tunnel.
type Entry struct {
	Time    time.Time
	Elapsed time.Duration
	Client  netip.Addr
	Method  string
	// URL is host:port for a CONNECT.
	URL    string
	Status int
	Bytes  int64
	Result metrics.Result
	// Reason is the detail of Cache-Status, "method" or "tunnel". It is empty if the response is cached.
	Reason      string
	ContentType string
}

// Journal is safe for concurrent use.
type Journal struct {
	log *accessLog // nil if there is none

	mu       sync.Mutex
	uncached [maxUncached]Entry
	next     int
}

// Open returns a journal that appends to the access log at path, if that is
// not empty. "-" is the standard output.
func Open(path string, log *slog.Logger) (*Journal, error) {
	if path == "" {
		return &Journal{}, nil
	}
	access, err := openAccessLog(path, log)
	return &Journal{log: access}, err
}

// Close writes out what has been recorded.
func (j *Journal) Close() error {
	if j.log == nil {
		return nil
	}
	return j.log.close()
}

// Record adds a finished request. It never waits for the disk.
func (j *Journal) Record(e Entry) {
	if j.log == nil && e.Reason == "" {
		return
	}
	e.URL = Redact(e.URL)
	if j.log != nil {
		j.log.add(&e)
	}
	if e.Reason == "" {
		return
	}
	e.URL = strings.Clone(e.URL[:min(len(e.URL), maxShownURL)])
	j.mu.Lock()
	defer j.mu.Unlock()
	j.uncached[j.next], j.next = e, (j.next+1)%maxUncached
}

// Uncached returns the latest requests that were not cached, newest first.
func (j *Journal) Uncached() []Entry {
	j.mu.Lock()
	entries := slices.Concat(j.uncached[j.next:], j.uncached[:j.next])
	j.mu.Unlock()
	slices.Reverse(entries)
	return slices.DeleteFunc(entries, func(e Entry) bool { return e.Reason == "" })
}

// Redact drops a URL's user information, and replaces its query with a hash,
// so that different URLs stay different but a signed link is not revealed.
func Redact(url string) string {
	if start, _, _ := strings.Cut(url, "?"); !strings.Contains(start, "://") {
		return start[strings.LastIndexByte(start, '@')+1:]
	}
	scheme, authority, target := httpcache.SplitURL(url)
	if at := strings.IndexAny(target, "?#"); at >= 0 {
		sum := sha256.Sum256([]byte(authority + target))
		target = fmt.Sprintf("%s?%x", target[:at], sum[:6])
	}
	return scheme + "://" + authority + target
}
