package rawhead

import (
	"bytes"
	"io"
	"net/http"
	"slices"
	"strings"
	"sync/atomic"

	"golang.org/x/net/http/httpguts"
)

// Responses stands between an origin and net/http's client. It records each
// response's head, and leaves out the malformed field lines, as browsers do.
type Responses struct {
	From io.Reader
	// MaxHead bounds each head.
	MaxHead int

	expected atomic.Pointer[Head]

	head     *Head  // the head that is arriving, if any
	size     int    // how much of it has come
	line     []byte // the start of its next line
	field    string // the name of its last field
	dropping bool   // whether that field is being left out
	ready    []byte // checked, and not yet passed on
	err      error  // what Read returns once ready is empty
}

// Expect says that a request is about to leave, and returns the head that its
// final response will fill. It may be called during a Read.
func (r *Responses) Expect() *Head {
	head := &Head{}
	r.expected.Store(head)
	return head
}

func (r *Responses) Read(p []byte) (int, error) {
	for len(r.ready) == 0 {
		if r.err != nil {
			return 0, r.err
		}
		n, err := r.From.Read(p)
		if r.head == nil {
			if r.head = r.expected.Swap(nil); r.head == nil {
				return n, err
			}
		}
		r.err = r.take(p[:n])
		if err != nil && r.err == nil {
			r.ready, r.err = append(r.ready, r.line...), err
		}
	}
	n := copy(p, r.ready)
	if r.ready = r.ready[n:]; len(r.ready) == 0 {
		r.ready = nil // an idle connection keeps no buffer
	}
	return n, nil
}

// take moves the bytes of one read to ready, line by line until the final head has ended.
func (r *Responses) take(data []byte) error {
	head := r.head
	head.mu.Lock()
	defer head.mu.Unlock()
	r.ready = make([]byte, 0, len(r.line)+len(data))
	for len(data) > 0 && !head.whole {
		end := bytes.IndexByte(data, '\n') + 1
		if end == 0 {
			end = len(data)
		}
		if r.size += end; r.size > r.MaxHead {
			return ErrHeadTooLong
		}
		if r.line, data = append(r.line, data[:end]...), data[end:]; bytes.HasSuffix(r.line, []byte("\n")) {
			r.takeLine(string(r.line))
			r.line = r.line[:0]
		}
	}
	if head.whole {
		r.ready, head.following = append(r.ready, data...), len(data)
		r.head, r.line = nil, nil
	}
	return nil
}

func (r *Responses) takeLine(line string) {
	head, content := r.head, strings.TrimRight(line, "\r\n")
	switch {
	case len(head.text) == 0 && content == "":
		return // left over from the response before
	case len(head.text) == 0:
		r.field, r.dropping = "", true // there is no field yet for a folded line to continue
	case content == "":
		line = "\r\n"
	default:
		if line = r.fieldLine(content); line == "" {
			head.dropped = append(head.dropped, r.namesIn(content)...)
			return
		}
	}
	head.text, r.ready = append(head.text, line...), append(r.ready, line...)
	if content == "" {
		if r.size, head.whole = 0, !isInterim(head.text); !head.whole {
			head.text, head.dropped = head.text[:0], nil
		}
	}
}

// fieldLine returns a line in the form that net/http accepts, or "" if the line is malformed.
func (r *Responses) fieldLine(content string) string {
	if folded := content[0] == ' ' || content[0] == '\t'; folded {
		if r.dropping = r.dropping || !httpguts.ValidHeaderFieldValue(content); r.dropping {
			return ""
		}
		return content + "\r\n"
	}
	name, value, hasColon := strings.Cut(content, ":")
	// RFC 9112 §5.1: a proxy removes the space before a colon. For a framing field, that repair would be a guess.
	r.field = strings.TrimRight(name, " \t")
	guess := r.field != name && (strings.EqualFold(r.field, "Content-Length") || strings.EqualFold(r.field, "Transfer-Encoding"))
	if r.dropping = guess || !hasColon || !httpguts.ValidHeaderFieldName(r.field) || !httpguts.ValidHeaderFieldValue(value); r.dropping {
		return ""
	}
	return r.field + ":" + value + "\r\n"
}

// namesIn returns the names of the fields that a lenient client might see in a
// malformed line: with odd bytes ignored, or with a bare CR taken for a line's end.
func (r *Responses) namesIn(content string) (names []string) {
	// No field that matters has a longer name, and each folded line repeats its field's.
	const maxName = 64
	for part := range strings.SplitSeq(r.field[:min(len(r.field), maxName)]+"\r"+content, "\r") {
		for word := range strings.FieldsFuncSeq(part, func(c rune) bool { return !httpguts.IsTokenRune(c) }) {
			names = append(names, http.CanonicalHeaderKey(word))
			break
		}
	}
	return slices.Compact(names)
}

func isInterim(head []byte) bool {
	version, status, _ := bytes.Cut(head, []byte(" "))
	status = bytes.TrimLeft(status, " ")
	return bytes.HasPrefix(version, []byte("HTTP/")) && bytes.HasPrefix(status, []byte("1")) && !bytes.HasPrefix(status, []byte("101"))
}

// Whole reports whether all of the head has come since Expect. The head may be nil.
func (h *Head) Whole() bool {
	if h == nil {
		return false
	}
	h.mu.Lock()
	defer h.mu.Unlock()
	return h.whole
}

// Dropped names the fields whose lines were left out. The head may be nil.
func (h *Head) Dropped() []string {
	if h == nil {
		return nil
	}
	h.mu.Lock()
	defer h.mu.Unlock()
	return h.dropped
}

// Following returns how many bytes after the head arrived in the same read as its end. The head may be nil.
func (h *Head) Following() int64 {
	if h == nil {
		return 0
	}
	h.mu.Lock()
	defer h.mu.Unlock()
	return int64(h.following)
}
