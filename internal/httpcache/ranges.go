package httpcache

import (
	"fmt"
	"math"
	"net/http"
	"strings"
	"time"
)

// maxRanges is the most ranges that one request is served; it gets the whole
// body if it asks for more.
const maxRanges = 64

// Range is a span of a body.
type Range struct{ Start, Length int64 }

// ContentRange returns the Content-Range value for a body of this size.
func (s Range) ContentRange(size int64) string {
	return fmt.Sprintf("bytes %d-%d/%d", s.Start, s.Start+s.Length-1, size)
}

// RangeField returns the Range value that asks for the span.
func (s Range) RangeField() string { return fmt.Sprintf("bytes=%d-%d", s.Start, s.Start+s.Length-1) }

// Ranges returns the spans that a GET asks of a body of this size (RFC 9110
// §14.2). With ranged false the whole body answers; with no spans, a 416.
func (r *Response) Ranges(request http.Header, size int64) (spans []Range, ranged bool) {
	lines := request["Range"]
	if len(lines) != 1 || r.Status != http.StatusOK || size <= 0 || !r.ifRange(request) {
		return nil, false
	}
	unit, set, _ := strings.Cut(lines[0], "=")
	if !strings.EqualFold(unit, "bytes") {
		return nil, false
	}
	var total int64
	for member := range Members([]string{set}) {
		span, ok := parseRange(member, size)
		// Overlaps that add up to more than the body would multiply a response.
		if !ok || len(spans) == maxRanges || span.Length > size-total {
			return nil, false
		}
		ranged = true
		if span.Length > 0 {
			spans, total = append(spans, span), total+span.Length
		}
	}
	return spans, ranged
}

// parseRange reads one range. One that lies past the end has no length.
func parseRange(text string, size int64) (Range, bool) {
	firstText, lastText, ok := strings.Cut(text, "-")
	first, hasFirst := parseDigits(firstText, math.MaxInt64)
	last, hasLast := parseDigits(lastText, math.MaxInt64)
	switch {
	case ok && firstText == "" && hasLast:
		return Range{size - min(last, size), min(last, size)}, true
	case ok && hasFirst && lastText == "":
		return Range{first, max(size-first, 0)}, true
	case ok && hasFirst && hasLast && first <= last:
		return Range{first, max(min(last, size-1)-first+1, 0)}, true
	}
	return Range{}, false
}

// ifRange follows RFC 9110 §13.1.5: only a strong validator joins two parts.
func (r *Response) ifRange(request http.Header) bool {
	lines, present := request["If-Range"]
	if !present {
		return true
	}
	if tag, strong := r.StrongTag(); strong && len(lines) == 1 && lines[0] == tag {
		return true
	}
	asked, ok := dateField(request, "If-Range")
	modified, dated := dateField(r.Header, "Last-Modified")
	date, _ := dateField(r.Header, "Date")
	return ok && dated && asked.Equal(modified) && date.Sub(modified) >= time.Second
}

// CoversAll reports whether a 206 with these fields and this length is the
// whole body.
func CoversAll(h http.Header, length int64) bool {
	return length > 0 && h.Get("Content-Range") == Range{0, length}.ContentRange(length)
}

// PartOf returns the span that a response's body holds, and the size of the whole. It
// reports false unless that is a 200 or a 206 of one range, and all the numbers agree.
func PartOf(status int, h http.Header, length int64) (span Range, size int64, ok bool) {
	if status == http.StatusOK {
		return Range{0, length}, length, length > 0 && !statesPart(h)
	}
	text, total, _ := strings.Cut(strings.TrimPrefix(h.Get("Content-Range"), "bytes "), "/")
	size, _ = parseDigits(total, math.MaxInt64)
	span, _ = parseRange(text, size)
	return span, size, status == http.StatusPartialContent && len(h["Content-Range"]) == 1 &&
		span.Length > 0 && (span.Length == length || length < 0) && span.ContentRange(size) == h.Get("Content-Range")
}

// AsksBeyond reports whether a GET asks for one range, which ends past an offset if the body is that long.
func (r *Request) AsksBeyond(offset int64) bool {
	set, ok := strings.CutPrefix(r.Header.Get("Range"), "bytes=")
	span, valid := parseRange(set, math.MaxInt64)
	return ok && valid && r.Method == http.MethodGet && !strings.HasPrefix(set, "-") && span.Start+span.Length > offset
}

// statesPart reports whether Content-Range names less than the whole body. Some origins send that with a 200.
func statesPart(h http.Header) bool {
	span, total, ok := strings.Cut(strings.TrimPrefix(h.Get("Content-Range"), "bytes "), "/")
	size, _ := parseDigits(total, math.MaxInt64)
	return ok && span != fmt.Sprint("0-", size-1)
}
