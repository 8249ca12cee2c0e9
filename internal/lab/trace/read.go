package trace

import (
	"errors"
	"fmt"
	"io"
	"slices"
	"strings"
)

const (
	// maxMalformed is how many malformed lines a Trace remembers.
	maxMalformed = 10
	// excerptLength is how much of each it remembers.
	excerptLength = 80
	// patience is how many malformed lines may precede the first good one, so
	// that a huge file of something else is refused at once.
	patience = 10_000
)

// ErrFormat means that no line is in a known format.
var ErrFormat = errors.New("not a trace in a known format: BU, Common Log Format, Combined Log Format " +
	"or Squid's native log, each plain or gzipped, or zipf:ALPHA:OBJECTS:REQUESTS")

// Read parses a log. Each line is recognised on its own, so neither a damaged
// first line nor logs of several formats joined together mislead it.
func Read(r io.Reader) (*Trace, error) {
	lines, err := newLineReader(r)
	if err != nil {
		return nil, err
	}
	b := builder{index: map[ID]uint32{}}
	for number := 1; ; number++ {
		line, whole, err := lines.next()
		switch {
		case errors.Is(err, io.EOF):
			return b.finish()
		case err != nil:
			return nil, err
		case whole && len(line) == 0:
			continue
		}
		if e, ok := parse(line); ok && whole {
			b.add(e)
		} else {
			b.skip(number, line)
		}
		if len(b.formats) == 0 && b.trace.Skipped > patience {
			return nil, ErrFormat
		}
		if len(b.trace.Requests) > MaxRequests {
			return nil, fmt.Errorf("more than %d requests; split the file", MaxRequests)
		}
	}
}

// builder collects parsed lines into a Trace.
type builder struct {
	trace   Trace
	index   map[ID]uint32
	formats []string
}

func (b *builder) add(e entry) {
	if !slices.Contains(b.formats, e.format) {
		b.formats = append(b.formats, e.format)
	}
	t := &b.trace
	t.LoggedBytes += e.size
	if e.tunnel {
		t.Tunnels.add(string(e.url), e.size)
	}
	if !e.replayable {
		t.Ignored++
		return
	}
	id := idOf(e.url)
	i, seen := b.index[id]
	if !seen {
		i = uint32(len(t.Objects))
		b.index[id] = i
		t.Objects = append(t.Objects, Object{ID: id})
	}
	t.Objects[i].Size = max(t.Objects[i].Size, e.size)
	t.Requests = append(t.Requests, i)
	switch {
	case e.notModified:
		t.NotModified++
		t.sent = append(t.sent, 0)
	case e.format == "bu": // it logs 0 for what the browser had, and the papers count that as a request for all of it
		t.sent = append(t.sent, wholeObject)
	default:
		t.sent = append(t.sent, uint32(min(e.size, wholeObject)))
	}
}

func (b *builder) skip(number int, line []byte) {
	t := &b.trace
	t.Skipped++
	if len(t.Malformed) < maxMalformed {
		t.Malformed = append(t.Malformed, Line{number, string(line[:min(len(line), excerptLength)])})
	}
}

func (b *builder) finish() (*Trace, error) {
	t := b.trace // a copy, so that the index can be collected
	switch {
	case len(b.formats) > 0:
		t.Format = strings.Join(b.formats, "+")
		return &t, nil
	case t.Skipped == 0:
		return nil, fmt.Errorf("empty, so %w", ErrFormat)
	default:
		return nil, ErrFormat
	}
}
