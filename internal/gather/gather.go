// Package gather joins writes into fewer system calls. TLS writes each 16 KiB by itself, and yamux and HTTP/2 each frame.
package gather

import (
	"bytes"
	"errors"
	"net"
	"os"
	"runtime"
	"sync"
	"time"
)

const (
	// maxGathered is the size at which a write sends what has gathered, rather than wait for more.
	maxGathered = 128 << 10
	// lastWriteWait is how long Close tries to send that.
	lastWriteWait = 10 * time.Millisecond
)

var buffers = sync.Pool{New: func() any { return new(bytes.Buffer) }}

// Writer is safe for concurrent use.
type Writer struct {
	To net.Conn

	// mu is held while sending, so that a full connection holds up its writer.
	mu       sync.Mutex
	gathered *bytes.Buffer // nil if there is nothing
	due      bool          // sendSoon is under way
	failure  error
}

// Add gathers p until Flush, or until there is enough.
func (w *Writer) Add(p []byte) (int, error) {
	w.mu.Lock()
	defer w.mu.Unlock()
	return w.add(p)
}

// Write gathers p for as long as other goroutines have work, and so needs no Flush.
func (w *Writer) Write(p []byte) (int, error) {
	w.mu.Lock()
	defer w.mu.Unlock()
	n, err := w.add(p)
	if w.gathered != nil && !w.due {
		w.due = true
		go w.sendSoon()
	}
	return n, err
}

// Flush sends what has gathered.
func (w *Writer) Flush() error {
	w.mu.Lock()
	defer w.mu.Unlock()
	w.send()
	return w.failure
}

// Close closes To, after a brief try at sending what has gathered.
func (w *Writer) Close() error {
	_ = w.To.SetWriteDeadline(time.Now().Add(lastWriteWait)) // a closed connection fails the write
	_ = w.Flush()
	return w.To.Close()
}

func (w *Writer) add(p []byte) (int, error) {
	if w.gathered == nil {
		w.gathered, _ = buffers.Get().(*bytes.Buffer)
	}
	if w.gathered.Write(p); w.gathered.Len() >= maxGathered || w.failure != nil {
		w.send()
	}
	if w.failure != nil {
		return 0, w.failure
	}
	return len(p), nil
}

func (w *Writer) sendSoon() {
	runtime.Gosched()
	w.mu.Lock()
	defer w.mu.Unlock()
	w.due = false
	w.send()
}

// send needs w.mu.
func (w *Writer) send() {
	if w.gathered == nil {
		return
	}
	if w.failure == nil {
		// There may be no further write to hear of a timeout. Any other failure the reader meets too, after what has arrived.
		if _, w.failure = w.To.Write(w.gathered.Bytes()); errors.Is(w.failure, os.ErrDeadlineExceeded) {
			go w.To.Close() // which waits for any read, and this may be called within one
		}
	}
	w.gathered.Reset()
	buffers.Put(w.gathered)
	w.gathered = nil
}
