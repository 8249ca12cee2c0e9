package admin

import (
	"time"

	"github.com/pcache/pcache/internal/remedy"
)

// largeShown is how many large downloads the dashboard lists.
const largeShown = 10

// Uncached is a recent request whose response was not stored.
type Uncached struct {
	AgeSeconds  float64 `json:"age_seconds"`
	Method      string  `json:"method"`
	URL         string  `json:"url"`
	Status      int     `json:"status"`
	Reason      string  `json:"reason"`
	Explanation string  `json:"explanation"`
}

// LargeUncached sums the large responses of one URL, or the tunnels to one host, that were not cached for one reason.
type LargeUncached struct {
	// Uncached is the last of them.
	Uncached
	// Bytes is the most that one of them carried.
	Bytes      int64         `json:"bytes"`
	Requests   int           `json:"requests"`
	TotalBytes int64         `json:"total_bytes"`
	Remedy     remedy.Remedy `json:"remedy"`
}

func (s *server) uncached() []Uncached {
	requests := []Uncached{}
	for _, e := range s.Journal.Uncached() {
		requests = append(requests, Uncached{time.Since(e.Time).Seconds(), e.Method, e.URL, e.Status, e.Reason, remedy.Explain(e.Reason)})
	}
	return requests
}

func (s *server) largeUncached() []LargeUncached {
	downloads := []LargeUncached{}
	rows := s.Journal.Large()
	for _, row := range rows[:min(len(rows), largeShown)] {
		downloads = append(downloads, LargeUncached{
			Uncached: Uncached{time.Since(row.Time).Seconds(), row.Method, row.URL, row.Status, row.Reason, remedy.Explain(row.Reason)},
			Bytes:    row.Bytes, Requests: row.Requests, TotalBytes: row.TotalBytes,
			Remedy: remedy.For(remedy.Case{Reason: row.Reason, Method: row.Method, URL: row.URL, Signed: row.Signed, Bytes: row.Bytes}, s.Settings().Settings),
		})
	}
	return downloads
}
