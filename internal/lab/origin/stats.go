package origin

import (
	"context"
	"encoding/json"
	"fmt"
	"io"
	"net/http"
	"time"
)

const (
	statsPath    = "/stats"
	statsTimeout = 30 * time.Second
)

// Stats is what an origin has served since it started.
type Stats struct {
	// Requests counts those for objects, whether full, ranged, conditional or HEAD.
	Requests int64 `json:"requests"`
	// Bytes counts their bodies.
	Bytes int64 `json:"bytes"`
	// Instance changes with each start; counts of two instances cannot be subtracted.
	Instance string `json:"instance"`
}

// Stats returns the counts so far.
func (s *Server) Stats() Stats {
	return Stats{Requests: s.requests.Load(), Bytes: s.bytes.Load(), Instance: s.instance}
}

func (s *Server) serveStats(w http.ResponseWriter, _ *http.Request) {
	w.Header().Set("Content-Type", "application/json")
	w.Header().Set("Cache-Control", "no-store")
	_ = json.NewEncoder(w).Encode(s.Stats())
}

// ReadStats asks the origin at base directly, never through a proxy.
func ReadStats(ctx context.Context, base string) (Stats, error) {
	ctx, cancel := context.WithTimeout(ctx, statsTimeout)
	defer cancel()
	request, err := http.NewRequestWithContext(ctx, http.MethodGet, base+statsPath, nil)
	if err != nil {
		return Stats{}, err
	}
	direct := &http.Transport{DisableKeepAlives: true}
	response, err := direct.RoundTrip(request)
	if err != nil {
		return Stats{}, fmt.Errorf("reach the origin at %s: %w", base, err)
	}
	defer func() { _ = response.Body.Close() }()

	var stats Stats
	if err := json.NewDecoder(io.LimitReader(response.Body, 4<<10)).Decode(&stats); err != nil || stats.Instance == "" {
		return Stats{}, fmt.Errorf("%s is not the lab's origin: %s answered %s without its counts", base, statsPath, response.Status)
	}
	return stats, nil
}
