// Package rawhead reads the head of an HTTP/1 message before net/http does, to
// make up for what net/http's parser hides, changes or refuses. That parser:
//
//   - adds a Cache-Control field beside "Pragma: no-cache";
//   - drops a Connection field that says close, with the other names in it;
//   - silently resolves conflicts between framing fields;
//   - fails a whole response because of one malformed line.
package rawhead

import (
	"bufio"
	"bytes"
	"net/http"
	"net/textproto"
	"strings"
	"sync"
)

// Head is the head of one message.
type Head struct {
	mu    sync.Mutex
	text  []byte
	whole bool
	// dropped names the fields whose lines were left out.
	dropped []string
	// following is how many bytes after the head arrived in the same read as its end.
	following int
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

// Restore undoes net/http's changes to the Cache-Control and Connection fields
// of header. It does nothing unless the recorded head is whole and its first
// line contains mark, which confirms that both belong to the same message.
// closing says that net/http found "close" in the Connection field.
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
