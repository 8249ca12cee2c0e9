package nodetest

import (
	"bytes"
	"log/slog"
	"sync/atomic"
)

// LogWatch is a logger that looks out for some text.
type LogWatch struct {
	Logger *slog.Logger
	text   []byte
	seen   atomic.Bool
}

// NewLogWatch returns a watch over every level.
func NewLogWatch(text string) *LogWatch {
	w := &LogWatch{text: []byte(text)}
	w.Logger = slog.New(slog.NewTextHandler(w, &slog.HandlerOptions{Level: slog.LevelDebug}))
	return w
}

func (w *LogWatch) Write(line []byte) (int, error) {
	if bytes.Contains(line, w.text) {
		w.seen.Store(true)
	}
	return len(line), nil
}

// Seen reports whether the text has been logged.
func (w *LogWatch) Seen() bool { return w.seen.Load() }
