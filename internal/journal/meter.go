package journal

import (
	"context"
	"encoding/json"
	"errors"
	"io/fs"
	"log/slog"
	"net/http"
	"os"
	"path/filepath"
	"sync"
	"time"

	"github.com/pcache/pcache/internal/atomicfile"
	"github.com/pcache/pcache/internal/httpcache"
	"github.com/pcache/pcache/internal/metrics"
)

// saveEvery is how much of the totals a crash can lose.
const saveEvery = 15 * time.Second

// Meter keeps a node's Totals across restarts. It is safe for concurrent use.
type Meter struct {
	path    string
	metrics *metrics.Metrics
	// written is what the file's two counts were at the last write.
	written [2]int64

	mu      sync.Mutex
	content meterFile
}

type meterFile struct {
	Version int    `json:"version"`
	Public  Totals `json:"public"`
	// Private is about the stored responses of private origins, whose names stay on this node.
	Private Totals `json:"private"`
	// SharedBytes went to peers. In memory it is those of the earlier runs.
	SharedBytes int64 `json:"shared_bytes"`
}

// OpenMeter reads a folder's totals. On an error it still returns a Meter, which starts at zero.
func OpenMeter(dir string, counters *metrics.Metrics) (*Meter, error) {
	m := &Meter{path: filepath.Join(dir, "traffic.json"), metrics: counters, content: meterFile{Version: 1}}
	var saved meterFile
	text, err := os.ReadFile(m.path)
	if errors.Is(err, fs.ErrNotExist) {
		return m, nil
	} else if err == nil {
		err = json.Unmarshal(text, &saved)
	}
	if err == nil {
		m.content.Public.Add(&saved.Public, maxRows)
		m.content.Private.Add(&saved.Private, maxRows)
		m.content.SharedBytes = saved.SharedBytes
	}
	return m, err
}

func (m *Meter) add(e *Entry) {
	m.mu.Lock()
	defer m.mu.Unlock()
	totals, traffic := &m.content.Public, Traffic{Requests: 1}
	switch {
	case e.Result == metrics.Error:
		return
	case e.Reason != "" || e.Object == "":
		traffic.UncachedBytes = e.Bytes
		totals.add(traffic)
		if host := uncachedHost(e); e.Bytes > 0 && e.Reason != "" && len(host) <= maxShownURL {
			totals.Uncached.add(host+" "+e.Reason, traffic)
		}
		return
	case e.Result == metrics.Miss:
		traffic.FetchedBytes = e.Bytes
	default:
		traffic.SavedBytes = e.Bytes
	}
	if e.Private {
		totals = &m.content.Private
	}
	totals.add(traffic)
	if _, host, _ := httpcache.SplitURL(e.Object); len(host) <= maxShownURL {
		totals.Hosts.add(host, traffic)
	}
	if traffic.SavedBytes > 0 && len(e.Object) <= maxLargeURL {
		totals.Files.add(e.Object, traffic)
	}
}

func uncachedHost(e *Entry) string {
	if e.Method == http.MethodConnect {
		return e.URL
	}
	_, host, _ := httpcache.SplitURL(e.URL)
	return host
}

// Totals returns the first rows of each table, with URLs that are fit to be shown. Private origins are counted, but named only if asked for.
func (m *Meter) Totals(rows int, namePrivate bool) (totals Totals) {
	m.mu.Lock()
	totals.Add(&m.content.Public, rows)
	private := Totals{Traffic: m.content.Private.Traffic}
	if namePrivate {
		private = m.content.Private
	}
	totals.Add(&private, rows)
	m.mu.Unlock()
	files := totals.Files
	totals.Files = nil
	for url, traffic := range files {
		shown, _ := Shown(url)
		totals.Files.add(shown, *traffic)
	}
	return totals
}

// SharedBytes returns how much this node has sent to its peers for their clients and as replicas.
func (m *Meter) SharedBytes() int64 {
	return m.content.SharedBytes + int64(metrics.Count(m.metrics.PeerSent[metrics.Object], m.metrics.PeerSent[metrics.Replica]))
}

// Run saves the totals every saveEvery, and when ctx ends.
func (m *Meter) Run(ctx context.Context, log *slog.Logger) {
	ticker := time.NewTicker(saveEvery)
	defer ticker.Stop()
	for ctx.Err() == nil {
		select {
		case <-ctx.Done():
		case <-ticker.C:
		}
		if err := m.save(); err != nil {
			log.Debug("cannot save the totals of traffic", "error", err)
		}
	}
}

// save writes the file, if anything has been counted since the last time.
func (m *Meter) save() error {
	m.mu.Lock()
	content := meterFile{Version: m.content.Version, SharedBytes: m.SharedBytes()}
	counts := [...]int64{m.content.Public.Requests + m.content.Private.Requests, content.SharedBytes}
	if counts != m.written {
		content.Public.Add(&m.content.Public, maxRows)
		content.Private.Add(&m.content.Private, maxRows)
	}
	if m.mu.Unlock(); counts == m.written {
		return nil
	}
	text, _ := json.Marshal(content) // it has no value that could fail
	err := atomicfile.Write(m.path, text, false)
	if err == nil {
		m.written = counts
	}
	return err
}
