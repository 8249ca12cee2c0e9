package rawhead

import (
	"bytes"
	"errors"
	"io"
	"strconv"
)

// Errors for a head that exceeds its limits.
var (
	ErrLineTooLong = errors.New("the request line is too long")
	ErrHeadTooLong = errors.New("the head is too long")
)

// maxChunkLine is more than net/http accepts for a chunk's size or a trailer field.
const maxChunkLine = 8 << 10

var errChunkLine = errors.New("a line of the chunked body is too long")

// Requests stands between a client and net/http's server, and lets through one
// request at a time. So each head is seen whole before it is parsed, pipelined
// or not, and no byte of a body is ever taken for a head. It is not safe for
// concurrent use.
type Requests struct {
	From io.Reader
	// MaxLine and MaxHead bound the request line and the whole head.
	MaxLine, MaxHead int
	// InTunnel says that a target which is only a path is for an origin too.
	InTunnel bool

	held    []byte // read, and not yet passed on
	scanned int    // how much of held is known not to end the head
	inHead  bool   // whether the request line is over
	left    int64  // how many bytes Read may pass on without parsing them
	part    part   // what follows those bytes
}

type part uint8

const (
	partNone part = iota
	partChunk
	partTrailer
	partRaw
)

// Begun reports whether some of the next head has come.
func (r *Requests) Begun() bool { return len(bytes.TrimLeft(r.held, "\r\n")) > 0 }

// Fill reads once from the client into the buffer, using scratch for the read.
func (r *Requests) Fill(scratch []byte) error {
	n, err := r.From.Read(scratch)
	if r.held = append(r.held, scratch[:n]...); n > 0 {
		return nil
	}
	return err
}

// Take removes and returns the buffered bytes. Call it only before Next has scanned any of them.
func (r *Requests) Take() (unread []byte) {
	unread, r.held = r.held, nil
	return unread
}

// Hold buffers a copy of unread, in place of the bytes that Take removed.
func (r *Requests) Hold(unread []byte) { r.held = bytes.Clone(unread) }

// Next returns the next head and lets it through. It returns nil if the head is incomplete and needs another Fill.
func (r *Requests) Next() (*Head, error) {
	if r.scanned == 0 {
		r.held = bytes.TrimLeft(r.held, "\r\n") // RFC 9112 §2.2
	}
	for {
		n := bytes.IndexByte(r.held[r.scanned:], '\n') + 1
		end := r.scanned + n
		if n == 0 {
			end = len(r.held)
		}
		switch {
		case !r.inHead && end > r.MaxLine:
			return nil, ErrLineTooLong
		case end > r.MaxHead:
			return nil, ErrHeadTooLong
		case n == 0:
			r.scanned = end
			return nil, nil
		case endsHead(r.held[:end]):
			head := &Head{text: bytes.Clone(r.held[:end]), whole: true}
			r.maskEscapes(r.held[:end])
			r.scanned, r.inHead, r.left, r.part = 0, false, int64(end), partNone
			return head, nil
		}
		r.scanned, r.inHead = end, true
	}
}

// maskEscapes hides each percent sign in a path for an origin from net/http,
// which refuses one that starts no valid escape. Head.Target returns the original target.
func (r *Requests) maskEscapes(head []byte) {
	_, rest, _ := bytes.Cut(head[:bytes.IndexByte(head, '\n')], []byte(" "))
	target, _, _ := bytes.Cut(rest, []byte(" "))
	_, rest, _ = bytes.Cut(target, []byte("://"))
	_, path, _ := bytes.Cut(rest, []byte("/"))
	if r.InTunnel && bytes.HasPrefix(target, []byte("/")) {
		path = target
	}
	for i, c := range path {
		if c == '%' {
			path[i] = '_'
		}
	}
}

// Replace drops the buffered bytes, and lets text through in their place.
func (r *Requests) Replace(text string) {
	r.held, r.scanned, r.inHead, r.left, r.part = []byte(text), 0, false, int64(len(text)), partNone
}

// Body lets through the body of the request just parsed. A negative length means chunked.
func (r *Requests) Body(length int64) {
	if r.left = max(length, 0); length < 0 {
		r.part = partChunk
	}
}

// Release lets everything through, for a connection that no longer carries HTTP.
func (r *Requests) Release() { r.part = partRaw }

// Read returns the bytes that have been let through. Once those are used up, it
// only detects the end of the input: it returns 0 and nil if more input is waiting.
func (r *Requests) Read(p []byte) (n int, err error) {
	if r.left == 0 {
		switch {
		case r.part == partRaw:
			r.left = 1<<63 - 1
		case r.part != partNone:
			if err := r.chunkLine(p); err != nil {
				return 0, err
			}
		case len(r.held) == 0:
			return 0, r.Fill(p)
		default:
			return 0, nil
		}
	}
	p = p[:min(int64(len(p)), r.left)]
	if len(r.held) == 0 {
		n, err = r.From.Read(p)
	} else if n = copy(p, r.held); n < len(r.held) {
		r.held = r.held[n:]
	} else {
		r.held = nil // an idle connection keeps no buffer
	}
	r.left -= int64(n)
	return n, err
}

// chunkLine lets through one line of a chunked body, and the data that it
// announces. net/http checks the syntax.
func (r *Requests) chunkLine(scratch []byte) error {
	for bytes.IndexByte(r.held, '\n') < 0 {
		if len(r.held) > maxChunkLine {
			return errChunkLine
		}
		if err := r.Fill(scratch); err != nil {
			return err
		}
	}
	line := r.held[:bytes.IndexByte(r.held, '\n')+1]
	r.left = int64(len(line))
	if r.part == partTrailer {
		if string(line) == "\r\n" || string(line) == "\n" {
			r.part = partNone
		}
		return nil
	}
	switch size, err := strconv.ParseUint(string(line[:bytes.IndexAny(line, "; \t\r\n")]), 16, 62); {
	case err != nil:
		r.part = partNone
	case size == 0:
		r.part = partTrailer
	default:
		r.left += int64(size) + int64(len("\r\n"))
	}
	return nil
}
