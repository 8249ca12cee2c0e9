package bench

import (
	"bytes"
	"errors"
	"fmt"
	"strconv"
	"strings"

	"github.com/pcache/pcache/internal/lab/origin"
)

const maxHead = 16 * kib

var errUnmarked = errors.New("the answer came from the wrong place")

// target is a request and its right answer, both made ahead of the load.
type target struct {
	url           string
	request, body []byte
}

// newTarget asks a proxy for an object of the origin at base.
func newTarget(base, name string, size int64) *target {
	object := origin.Object{Name: name, Size: size}
	t := &target{url: object.URL(base), body: make([]byte, size)}
	if t.request = get(t.url, base); isSecure(base) {
		t.request = get(strings.TrimPrefix(t.url, base), base)
	}
	_, _ = object.Body().ReadAt(t.body, 0) // made up, so it cannot fail
	return t
}

func get(uri, base string) []byte {
	return []byte("GET " + uri + " HTTP/1.1\r\nHost: " + hostOf(base) + "\r\n\r\n")
}

func hostOf(base string) string { return base[strings.LastIndexByte(base, '/')+1:] }

func isSecure(base string) bool { return strings.HasPrefix(base, "https:") }

// exchange checks one response, in whatever pieces it arrives.
type exchange struct {
	*target
	// mark is text that the head must hold.
	mark []byte

	head    []byte // the start of one that is not yet whole
	inBody  bool
	matched int
}

func (e *exchange) begin(t *target) { e.target, e.head, e.inBody, e.matched = t, e.head[:0], false, 0 }

// feed takes the next bytes from the proxy, and reports whether they end the response.
func (e *exchange) feed(data []byte) (done bool, err error) {
	if !e.inBody {
		if len(e.head) > 0 {
			data = append(e.head, data...)
		}
		head, body, whole := bytes.Cut(data, []byte("\r\n\r\n"))
		if !whole {
			if e.head = append(e.head[:0], data...); len(e.head) > maxHead {
				return false, errors.New("the response's head has no end")
			}
			return false, nil
		}
		if err := e.checkHead(head); err != nil {
			return false, fmt.Errorf("%w: %q", err, head)
		}
		e.inBody, data = true, body
	}
	if !bytes.HasPrefix(e.body[e.matched:], data) {
		return false, fmt.Errorf("%w: differs within bytes %d to %d of %d", origin.ErrWrong, e.matched, e.matched+len(data), len(e.body))
	}
	e.matched += len(data)
	return e.matched == len(e.body), nil
}

func (e *exchange) checkHead(head []byte) error {
	switch {
	case !bytes.HasPrefix(head, []byte("HTTP/1.1 200")):
		return errors.New("the status is not 200")
	case contentLength(head) != len(e.body):
		return fmt.Errorf("%w: the Content-Length is not %d", origin.ErrWrong, len(e.body))
	case !bytes.Contains(head, e.mark):
		return fmt.Errorf("%w, without %s", errUnmarked, e.mark)
	}
	return nil
}

// contentLength returns -1 if there is none.
func contentLength(head []byte) int {
	const name = "Content-Length:"
	for line := range bytes.Lines(head) {
		if len(line) > len(name) && line[len(name)-1] == ':' && bytes.EqualFold(line[:len(name)], []byte(name)) {
			if n, err := strconv.Atoi(string(bytes.TrimSpace(line[len(name):]))); err == nil {
				return n
			}
		}
	}
	return -1
}
