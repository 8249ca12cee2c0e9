package httpcache

import (
	"iter"
	"net/http"
	"slices"
	"strings"
	"time"
)

// maxDelta is where RFC 9111 §1.2.2 caps a number of seconds.
const maxDelta = (1 << 31) * time.Second

// Members yields the non-empty members of a list field, over all its lines.
// A comma inside a quoted string separates nothing.
func Members(lines []string) iter.Seq[string] {
	return func(yield func(string) bool) {
		for _, line := range lines {
			for line != "" {
				end := memberEnd(line)
				if member := trimSpace(line[:end]); member != "" && !yield(member) {
					return
				}
				line = line[min(end+1, len(line)):]
			}
		}
	}
}

func memberEnd(line string) int {
	quoted := false
	for i := 0; i < len(line); i++ {
		switch c := line[i]; {
		case c == '\\' && quoted:
			i++
		case c == '"':
			quoted = !quoted
		case c == ',' && !quoted:
			return i
		}
	}
	return len(line)
}

func trimSpace(s string) string { return strings.Trim(s, " \t") }

// parseDigits reads an unsigned decimal number, saturating at limit.
func parseDigits(text string, limit int64) (n int64, ok bool) {
	for _, c := range []byte(text) {
		if c < '0' || c > '9' {
			return 0, false
		}
		if digit := int64(c - '0'); n > (limit-digit)/10 {
			n = limit
		} else {
			n = n*10 + digit
		}
	}
	return n, text != ""
}

// parseSeconds returns zero for what is no number.
func parseSeconds(text string) time.Duration {
	n, _ := parseDigits(text, int64(maxDelta/time.Second))
	return time.Duration(n) * time.Second
}

// ageField returns the Age that a response came with: its first member, or
// zero if that is invalid (RFC 9111 §5.1).
func ageField(h http.Header) time.Duration {
	for member := range Members(h["Age"]) {
		return parseSeconds(member)
	}
	return 0
}

// dateField reads a field that holds exactly one date.
func dateField(h http.Header, name string) (time.Time, bool) {
	if lines := h[name]; len(lines) == 1 {
		return parseDate(lines[0])
	}
	return time.Time{}, false
}

// parseDate reads the three forms of RFC 9110 §5.6.7, in any case. Writing
// the date back catches what time.Parse forgives and HTTP does not.
func parseDate(text string) (time.Time, bool) {
	const rfc850 = "Monday, 02-Jan-06 15:04:05 GMT"
	// The usual form, at its exact length and with single spaces, has no room for anything to forgive.
	if len(text) == len(http.TimeFormat) && !strings.Contains(text, "  ") {
		if t, err := time.Parse(http.TimeFormat, text); err == nil {
			return t, true
		}
	}
	text = strings.ToUpper(text)
	_, afterWeekday, _ := strings.Cut(text, " ")
	for _, layout := range [...]string{http.TimeFormat, rfc850, time.ANSIC, "Mon Jan 02 15:04:05 2006"} {
		t, err := time.Parse(layout, text)
		if err != nil {
			continue
		}
		if _, written, _ := strings.Cut(t.Format(layout), " "); strings.EqualFold(written, afterWeekday) {
			return t, true
		}
	}
	return time.Time{}, false
}

// hopByHop lists the fields that describe one connection (RFC 9110 §7.6.1)
// or speak to one proxy (§11.7).
var hopByHop = [...]string{
	"Connection", "Proxy-Connection", "Keep-Alive", "Te", "Transfer-Encoding", "Upgrade",
	"Proxy-Authenticate", "Proxy-Authentication-Info", "Proxy-Authorization",
}

// IsHopByHop reports whether a field of this canonical name is never forwarded.
func IsHopByHop(name string) bool { return slices.Contains(hopByHop[:], name) }

// RemoveHopByHop deletes the fields that a proxy must not forward.
func RemoveHopByHop(h http.Header) {
	for name := range Members(h["Connection"]) {
		h.Del(name)
	}
	for _, name := range hopByHop {
		delete(h, name)
	}
}
