package origin

import (
	"bytes"
	"crypto/sha256"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
)

// content is an endless pseudo-random byte sequence that can be read at any
// offset. It never repeats, so a shifted block does not pass for the right one.
type content uint64

func (o Object) content() content {
	sum := sha256.Sum256([]byte(o.URL("")))
	return content(binary.LittleEndian.Uint64(sum[:]))
}

// word returns bytes 8i to 8i+7, by SplitMix64: a few cycles each, which
// leaves the processor to the nodes under test.
func (c content) word(i int64) uint64 {
	z := uint64(c) + uint64(i)*0x9e3779b97f4a7c15
	z = (z ^ z>>30) * 0xbf58476d1ce4e5b9
	z = (z ^ z>>27) * 0x94d049bb133111eb
	return z ^ z>>31
}

func (c content) fill(p []byte, offset int64) {
	var partial [8]byte
	i := offset / 8
	if skip := offset % 8; skip != 0 {
		binary.LittleEndian.PutUint64(partial[:], c.word(i))
		p = p[copy(p, partial[skip:]):]
		i++
	}
	for ; len(p) >= 8; p, i = p[8:], i+1 {
		binary.LittleEndian.PutUint64(p, c.word(i))
	}
	binary.LittleEndian.PutUint64(partial[:], c.word(i))
	copy(p, partial[:])
}

func (c content) ReadAt(p []byte, offset int64) (int, error) {
	c.fill(p, offset)
	return len(p), nil
}

// Body returns the object's bytes, made as they are read.
func (o Object) Body() *io.SectionReader { return io.NewSectionReader(o.content(), 0, o.Size) }

// ErrWrong marks a body that arrived whole and is not the object.
var ErrWrong = errors.New("wrong body")

// Verify reads body to its end, in constant memory. It returns nil if that was
// exactly the object, an ErrWrong if it was anything else, and the reader's
// error if there was no proper end.
func (o Object) Verify(body io.Reader) error {
	chunk := min(max(o.Size, 512), 32<<10)
	buffer := make([]byte, 2*chunk)
	got, want := buffer[:chunk], buffer[chunk:]

	c := o.content()
	offset, firstBad := int64(0), int64(-1)
	for {
		n, err := body.Read(got)
		if firstBad < 0 {
			c.fill(want[:n], offset)
			if !bytes.Equal(got[:n], want[:n]) {
				firstBad = offset + commonPrefix(got[:n], want[:n])
			}
		}
		offset += int64(n)
		switch {
		case err == nil:
		case !errors.Is(err, io.EOF):
			return fmt.Errorf("body broke off after %d of %d bytes: %w", offset, o.Size, err)
		case offset != o.Size:
			return fmt.Errorf("%w: %d bytes instead of %d", ErrWrong, offset, o.Size)
		case firstBad >= 0:
			return fmt.Errorf("%w: differs at byte %d of %d", ErrWrong, firstBad, o.Size)
		default:
			return nil
		}
	}
}

func commonPrefix(a, b []byte) int64 {
	n := 0
	for n < len(a) && a[n] == b[n] {
		n++
	}
	return int64(n)
}
