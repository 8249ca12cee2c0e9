package trace

import (
	"bufio"
	"bytes"
	"compress/gzip"
	"errors"
	"fmt"
	"io"
	"slices"

	"golang.org/x/text/encoding/unicode"
)

const (
	// MaxLine is the longest line that is parsed; a longer one is malformed.
	MaxLine = 1 << 20

	// padding is what editors, concatenation and log rotation leave around a
	// line: blanks, byte order marks, NULs and the end-of-file mark of DOS.
	padding = " \t\r\n\x00\x1a\u00a0\ufeff"
)

// lineReader yields the lines of a log, whatever its compression, encoding
// and line ends.
type lineReader struct {
	text *bufio.Reader
	end  byte
}

func newLineReader(r io.Reader) (*lineReader, error) {
	text, head, err := peek(r)
	if bytes.HasPrefix(head, []byte{0x1f, 0x8b}) {
		var unzipped io.Reader
		if unzipped, err = gzip.NewReader(text); err != nil {
			return nil, gzipError(err)
		}
		text, head, err = peek(gzipErrors{unzipped})
	}
	if order, ok := utf16Order(head); ok && err == nil {
		text, head, err = peek(unicode.UTF16(order, unicode.UseBOM).NewDecoder().Reader(text))
	}
	if err != nil {
		return nil, err
	}
	lines := &lineReader{text: text, end: '\n'}
	if bytes.Count(head, []byte("\r")) > 2*bytes.Count(head, []byte("\n")) {
		lines.end = '\r'
	}
	return lines, nil
}

// peek buffers r and returns its first bytes without consuming them.
func peek(r io.Reader) (*bufio.Reader, []byte, error) {
	buffered := bufio.NewReaderSize(r, MaxLine)
	head, err := buffered.Peek(16 << 10)
	if errors.Is(err, io.EOF) {
		err = nil
	}
	return buffered, head, err
}

// utf16Order recognises UTF-16 by the zero beside each ASCII character. A byte
// order mark may be missing, or be the start of a garbled line.
func utf16Order(head []byte) (unicode.Endianness, bool) {
	var little, big int
	for pair := range slices.Chunk(head[:len(head)&^1], 2) {
		switch {
		case pair[0] != 0 && pair[1] == 0:
			little++
		case pair[0] == 0 && pair[1] != 0:
			big++
		}
	}
	if big > little {
		return unicode.BigEndian, big > len(head)/4
	}
	return unicode.LittleEndian, little > len(head)/4
}

// next returns a line without its padding, valid until the next call, or
// io.EOF. Of a line beyond MaxLine it returns the start, and whole is false.
func (l *lineReader) next() (line []byte, whole bool, err error) {
	line, err = l.text.ReadSlice(l.end)
	whole = !errors.Is(err, bufio.ErrBufferFull)
	if !whole {
		line = bytes.Clone(line[:excerptLength])
		for errors.Is(err, bufio.ErrBufferFull) {
			_, err = l.text.ReadSlice(l.end)
		}
	}
	if errors.Is(err, io.EOF) && len(line) > 0 {
		err = nil
	}
	return bytes.Trim(line, padding), whole, err
}

// gzipErrors words the decompressor's errors for someone who has a bad file.
type gzipErrors struct{ io.Reader }

func (g gzipErrors) Read(p []byte) (int, error) {
	n, err := g.Reader.Read(p)
	if err != nil && !errors.Is(err, io.EOF) {
		err = gzipError(err)
	}
	return n, err
}

func gzipError(err error) error {
	if errors.Is(err, io.ErrUnexpectedEOF) {
		return errors.New("the gzip file is truncated; copy or download it again")
	}
	return fmt.Errorf("the gzip file is damaged: %w", err)
}
