// Package rawhead keeps the head of an HTTP/1 message as it crossed the wire,
// to see what net/http hides or changes while it parses: it invents a
// Cache-Control field beside "Pragma: no-cache", drops a Connection field that
// says close along with the other names in it, and settles conflicts of framing
// without a word.
package rawhead

import (
	"bufio"
	"bytes"
	"net/http"
	"net/textproto"
	"strings"
	"sync"
	"sync/atomic"
)

// maxRecorded is the longest head that is kept.
const maxRecorded = 256 << 10

// Tap watches the bytes read from one connection. The zero value is ready.
type Tap struct{ current atomic.Pointer[Head] }

// Record starts a recording of the next head that is not a 1xx response's.
func (t *Tap) Record() *Head {
	head := &Head{}
	t.current.Store(head)
	return head
}

// Saw takes the bytes of one read.
func (t *Tap) Saw(p []byte) {
	if head := t.current.Load(); head != nil && head.add(p) {
		t.current.CompareAndSwap(head, nil)
	}
}

// Head is one recording.
type Head struct {
	mu    sync.Mutex
	text  []byte
	whole bool
}

// add reports whether the recording is over.
func (h *Head) add(p []byte) bool {
	h.mu.Lock()
	defer h.mu.Unlock()
	for len(p) > 0 && len(h.text) < maxRecorded {
		// A line at a time, so that no body is copied.
		end := bytes.IndexByte(p, '\n') + 1
		if end == 0 {
			end = len(p)
		}
		end = min(end, maxRecorded-len(h.text))
		if h.text == nil {
			h.text = make([]byte, 0, min(len(p), 512))
		}
		h.text, p = append(h.text, p[:end]...), p[end:]
		// Like net/http, accept bare line feeds, and empty lines before a request (RFC 9112 §2.2).
		if len(h.text) <= 2 && (string(h.text) == "\r\n" || string(h.text) == "\n") {
			h.text = h.text[:0]
		}
		if !endsHead(h.text) {
			continue
		}
		if h.whole = !isInterim(h.text); h.whole {
			return true
		}
		h.text = h.text[:0]
	}
	return len(h.text) >= maxRecorded
}

func endsHead(text []byte) bool {
	return bytes.HasSuffix(text, []byte("\n\r\n")) || bytes.HasSuffix(text, []byte("\n\n"))
}

// Target returns the target of a request that net/http has accepted.
func (h *Head) Target() string {
	_, rest, _ := bytes.Cut(h.text, []byte(" "))
	target, _, _ := bytes.Cut(rest, []byte(" "))
	return string(target)
}

// Has reports whether a field of this name was sent.
func (h *Head) Has(name string) bool {
	h.mu.Lock()
	defer h.mu.Unlock()
	for line := range bytes.Lines(h.text) {
		if len(line) > len(name) && line[len(name)] == ':' && strings.EqualFold(string(line[:len(name)]), name) {
			return true
		}
	}
	return false
}

func isInterim(head []byte) bool {
	version, status, _ := bytes.Cut(head, []byte(" "))
	return bytes.HasPrefix(version, []byte("HTTP/")) && bytes.HasPrefix(status, []byte("1")) && !bytes.HasPrefix(status, []byte("101"))
}

// Restore puts header right. It does nothing unless the recording is whole and
// its first line holds mark, which tells that it is of the same message.
// closing is what net/http made of the Connection field.
func (h *Head) Restore(header http.Header, mark string, closing bool) {
	if h == nil || !closing && header.Get("Pragma") != "no-cache" {
		return
	}
	h.mu.Lock()
	defer h.mu.Unlock()
	reader := textproto.NewReader(bufio.NewReader(bytes.NewReader(h.text)))
	if first, err := reader.ReadLine(); !h.whole || err != nil || !strings.Contains(first, mark) {
		return
	}
	sent, err := reader.ReadMIMEHeader()
	if err != nil {
		return
	}
	if sent.Get("Pragma") == "no-cache" && sent["Cache-Control"] == nil && header.Get("Cache-Control") == "no-cache" {
		delete(header, "Cache-Control")
	}
	if names := sent["Connection"]; names != nil && header["Connection"] == nil {
		header["Connection"] = names
	}
}
