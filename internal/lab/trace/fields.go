package trace

import "bytes"

func isBlank(c byte) bool { return c == ' ' || c == '\t' }

func trimEnd(b []byte) []byte { return bytes.TrimRight(b, " \t") }

// field splits off the first run of non-blanks; rest starts at the second.
func field(b []byte) (first, rest []byte) {
	start := 0
	for start < len(b) && isBlank(b[start]) {
		start++
	}
	end := start
	for end < len(b) && !isBlank(b[end]) {
		end++
	}
	next := end
	for next < len(b) && isBlank(b[next]) {
		next++
	}
	return b[start:end], b[next:]
}

func isDigits(b []byte) bool {
	for _, c := range b {
		if c < '0' || c > '9' {
			return false
		}
	}
	return len(b) > 0
}

// isDecimal accepts a sign, since a clock that steps back makes a delay negative.
func isDecimal(b []byte) bool {
	whole, fraction, dotted := bytes.Cut(bytes.TrimPrefix(b, []byte("-")), []byte("."))
	return isDigits(whole) && (!dotted || isDigits(fraction))
}

// parseSize reads a byte count up to MaxSize. Servers write "-" for no body.
func parseSize(b []byte) (int64, bool) {
	if string(b) == "-" {
		return 0, true
	}
	if !isDigits(b) {
		return 0, false
	}
	var size int64
	for _, digit := range b {
		if size = size*10 + int64(digit-'0'); size > MaxSize {
			return 0, false
		}
	}
	return size, true
}
