package journal

import (
	"cmp"
	"fmt"
	"log/slog"
	"os"
	"strings"
	"sync"

	"github.com/pcache/pcache/internal/metrics"
)

// maxPending is how many bytes may wait for the disk. Lines beyond it are dropped.
const maxPending = 4 << 20

// accessLog writes Squid's native format.
type accessLog struct {
	file       *os.File
	log        *slog.Logger
	wake, done chan struct{}

	mu      sync.Mutex
	pending []byte
	dropped int
	closed  bool
}

func openAccessLog(path string, log *slog.Logger) (*accessLog, error) {
	a := &accessLog{file: os.Stdout, log: log, wake: make(chan struct{}, 1), done: make(chan struct{})}
	if path != "-" {
		var err error
		if a.file, err = os.OpenFile(path, os.O_WRONLY|os.O_CREATE|os.O_APPEND, 0o600); err != nil {
			return nil, err
		}
	}
	go a.write()
	return a, nil
}

// squidCodes holds each result's cache code and hierarchy code.
var squidCodes = [metrics.Results][2]string{
	metrics.LocalHit:    {"TCP_HIT", "HIER_NONE"},
	metrics.PeerHit:     {"TCP_HIT", "SIBLING_HIT"},
	metrics.Revalidated: {"TCP_REFRESH_UNMODIFIED", "HIER_DIRECT"},
	metrics.Miss:        {"TCP_MISS", "HIER_DIRECT"},
	metrics.Bypass:      {"TCP_MISS", "HIER_DIRECT"},
	metrics.Tunnel:      {"TCP_TUNNEL", "HIER_DIRECT"},
	metrics.Error:       {"NONE", "HIER_NONE"},
}

func (a *accessLog) add(e *Entry) {
	mediaType, _, _ := strings.Cut(e.ContentType, ";")
	a.mu.Lock()
	defer a.mu.Unlock()
	if a.closed || len(a.pending) > maxPending {
		a.dropped++
		return
	}
	codes := squidCodes[e.Result]
	a.pending = fmt.Appendf(a.pending, "%d.%03d %6d %s %s/%03d %d %s %s - %s/- %s\n",
		e.Time.Unix(), e.Time.UnixMilli()%1000, e.Elapsed.Milliseconds(), e.Client, codes[0], e.Status, e.Bytes,
		column(e.Method), column(e.URL), codes[1], column(strings.TrimSpace(mediaType)))
	select {
	case a.wake <- struct{}{}:
	default:
	}
}

// column sanitises text from a client or an origin, so that it cannot add columns, lines or terminal codes to the log.
func column(text string) string {
	var escaped strings.Builder
	for _, c := range []byte(cmp.Or(text, "-")) {
		if c <= ' ' || c > '~' {
			fmt.Fprintf(&escaped, "%%%02X", c)
		} else {
			escaped.WriteByte(c)
		}
	}
	return escaped.String()
}

func (a *accessLog) write() {
	defer close(a.done)
	var lines []byte
	losing := false
	for range a.wake {
		a.mu.Lock()
		dropped := a.dropped
		lines, a.pending, a.dropped = a.pending, lines[:0], 0
		a.mu.Unlock()
		_, err := a.file.Write(lines)
		was := losing
		if losing = err != nil || dropped > 0; losing && !was {
			a.log.Warn("the access log is losing lines", "dropped", dropped, "error", err)
		}
	}
}

func (a *accessLog) close() error {
	a.mu.Lock()
	a.closed = true
	close(a.wake)
	a.mu.Unlock()
	if <-a.done; a.file == os.Stdout {
		return nil
	}
	return a.file.Close()
}
