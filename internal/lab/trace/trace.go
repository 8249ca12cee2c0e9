// Package trace turns a web log, or a made-up Zipf workload, into a compact
// sequence of requests.
//
// A trace keeps no URL, only its hash: that costs 8 bytes a request and 24 an
// object, and nothing downstream can request a real site by accident. Of tunnels
// it keeps the hosts, to report them.
package trace

import (
	"crypto/sha256"
	"encoding/hex"
	"fmt"
	"math"
	"os"
	"strings"
)

const (
	// MaxRequests bounds a trace, which is held in memory.
	MaxRequests = 500_000_000
	// MaxSize is the largest believable object; a line that claims more is malformed.
	MaxSize = 1 << 40
)

// ID names an object by the first 128 bits of its URL's SHA-256.
type ID [16]byte

func idOf(url []byte) ID {
	sum := sha256.Sum256(url)
	return ID(sum[:len(ID{})])
}

func (id ID) String() string { return hex.EncodeToString(id[:]) }

// Object is one distinct URL, with the largest size that it showed.
type Object struct {
	ID   ID
	Size int64
}

// Trace is a sequence of requests for objects.
type Trace struct {
	// Format is "bu", "clf", "squid" or "zipf", joined by "+" if a file mixes them.
	Format string
	// Objects are in the order of their first request.
	Objects []Object
	// Requests are indexes into Objects.
	Requests []uint32
	// sent holds each request's bytes in the log, or wholeObject. A made-up trace has none.
	sent []uint32
	// NotModified counts the requests that were answered 304.
	NotModified int
	// LoggedBytes sums the sizes of all well-formed lines.
	LoggedBytes int64
	// Tunnels is the CONNECT lines, which also count as ignored.
	Tunnels Tunnels
	// Ignored counts well-formed lines that are not a GET answered 200 or 304.
	Ignored int
	// Skipped counts malformed lines, and Malformed holds the first few.
	Skipped   int
	Malformed []Line
}

// wholeObject stands for the object's own size, which may not fit in 32 bits.
const wholeObject = math.MaxUint32

// Sent returns the bytes that the log shows for a request: none for a 304, and
// less than the object's size for a download that broke off.
func (t *Trace) Sent(request int) int64 {
	if request < len(t.sent) && t.sent[request] != wholeObject {
		return int64(t.sent[request])
	}
	return t.Objects[t.Requests[request]].Size
}

// Line is a malformed line: its number, from 1, and how it begins.
type Line struct {
	Number int
	Start  string
}

// Load returns the trace that spec names: a file, "-" for standard input, or
// zipf:ALPHA:OBJECTS:REQUESTS. Only the last uses the seed.
func Load(spec string, seed uint64) (*Trace, error) {
	if strings.HasPrefix(spec, zipfPrefix) {
		return parseZipf(spec, seed)
	}
	file := os.Stdin
	if spec != "-" {
		var err error
		if file, err = os.Open(spec); err != nil {
			return nil, err
		}
		defer func() { _ = file.Close() }()
	}
	t, err := Read(file)
	if err != nil {
		return nil, fmt.Errorf("%s: %w", file.Name(), err)
	}
	return t, nil
}

// CheckNotEmpty says why a trace has no request, if so.
func (t *Trace) CheckNotEmpty() error {
	if len(t.Requests) == 0 {
		return fmt.Errorf("the trace has nothing to replay: none of its %d lines is a GET answered 200 or 304", t.Ignored)
	}
	return nil
}

// Counts returns how often each of Objects is requested.
func (t *Trace) Counts() []int {
	counts := make([]int, len(t.Objects))
	for _, object := range t.Requests {
		counts[object]++
	}
	return counts
}

// Summary describes a trace.
type Summary struct {
	Format   string `json:"format"`
	Requests int    `json:"requests"`
	URLs     int    `json:"urls"`
	// Top is the request count of the commonest URL.
	Top int `json:"top"`
	// EntropyBits is the Shannon entropy of the URLs' popularity.
	EntropyBits float64 `json:"entropy_bits"`
	// Bytes sums sizes over requests, and UniqueBytes over objects.
	Bytes       int64 `json:"bytes"`
	UniqueBytes int64 `json:"unique_bytes"`
	Skipped     int   `json:"skipped"`
	Ignored     int   `json:"ignored"`
	// NotModified is the 304s among the requests, which Bytes counts at their objects' sizes.
	NotModified int `json:"not_modified"`
}

// Summary measures the trace.
func (t *Trace) Summary() Summary {
	s := Summary{
		Format:      t.Format,
		Requests:    len(t.Requests),
		URLs:        len(t.Objects),
		Skipped:     t.Skipped,
		Ignored:     t.Ignored,
		NotModified: t.NotModified,
	}
	for i, count := range t.Counts() {
		if count == 0 {
			continue
		}
		share := float64(count) / float64(s.Requests)
		s.EntropyBits -= share * math.Log2(share)
		s.Top = max(s.Top, count)
		s.Bytes += int64(count) * t.Objects[i].Size
		s.UniqueBytes += t.Objects[i].Size
	}
	return s
}
