// Package journal records finished requests: all of them in an optional access
// log, their totals, and for the dashboard the latest and the largest that were not cached.
// It shows no credential, and no query that may be one.
package journal

import (
	"log/slog"
	"net/netip"
	"slices"
	"strings"
	"sync"
	"time"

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
	// Object is the URL under which the response is stored, if it is. Private says that it stays on this node.
	Object  string
	Private bool
}

// Journal is safe for concurrent use.
type Journal struct {
	log   *accessLog // nil if there is none
	large *largeTable
	// Meter, if set, is told of every request.
	Meter *Meter

	mu       sync.Mutex
	uncached [maxUncached]Entry
	next     int
}

// Open returns a journal that appends to the access log at path, if that is
// not empty. "-" is the standard output.
func Open(path string, log *slog.Logger) (*Journal, error) {
	if path == "" {
		return &Journal{large: newLargeTable()}, nil
	}
	access, err := openAccessLog(path, log)
	return &Journal{log: access, large: newLargeTable()}, err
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
	if j.Meter != nil {
		j.Meter.add(&e)
	}
	if e.Bytes >= LargeBytes {
		j.large.add(e)
	}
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
