package blob

import (
	"encoding/binary"
	"errors"
	"fmt"
	"hash/crc32"
	"io"
	"strconv"
	"strings"
)

// This file is version 1 of the disk format, as docs/formats.md describes it.

const (
	formatFolder = "v1"
	magic        = "PCACHE\x00\x01"
	// bodyOffset follows the magic and the body's length.
	bodyOffset    = 16
	maxLabelBytes = 1 << 20

	// A file takes whole pages, and some room in its folder.
	pageSize      = 4 << 10
	folderEntry   = 128
	partialSuffix = ".part"
)

// ErrDamaged reports a file that is not as it was written.
var ErrDamaged = errors.New("the stored file is damaged")

var castagnoli = crc32.MakeTable(crc32.Castagnoli)

func checksum(data []byte) uint32 { return crc32.Checksum(data, castagnoli) }

// fileName tells all that the index needs, so that a start reads no blob.
type fileName struct {
	group, member uint64
	// serial rises with each file written, and is never zero.
	serial uint64
	// pack is the serial of the pack that holds length bytes in place of a file of so many pages, or zero.
	pack          uint64
	length, pages uint32
	// letter gives the retention that the blob had when the file was written.
	letter byte
}

// retentionLetters end a file's name. Folders may also have an s, which is Primary too.
var retentionLetters = [...]byte{Transient: 'l', Spare: 'l', Primary: 'h', Exclusive: 'p'}

func (n fileName) String() string {
	return fmt.Sprintf("%016x-%x-%x-%x-%c", n.group, n.member, n.serial, n.pages, n.letter)
}

// shard is the folder of the file. It comes from the last digit, as the groups of one store tend to share their first.
func (n fileName) shard() string { return strconv.FormatUint(n.group%shards, shards) }

const shards = 16

func (n fileName) space() int64 {
	if n.pack != 0 {
		return rowSize + int64(n.length)
	}
	return int64(n.pages)*pageSize + folderEntry
}

// spaceFor returns what a file of this length counts for.
func spaceFor(length int64) int64 { return pagesFor(length)*pageSize + folderEntry }

func pagesFor(length int64) int64 { return (length + pageSize - 1) / pageSize }

// parseFileName accepts only what String writes.
func parseFileName(text string) (fileName, bool) {
	var numbers [4]uint64
	rest := text
	for i := range numbers {
		var field string
		var err error
		field, rest, _ = strings.Cut(rest, "-")
		if numbers[i], err = strconv.ParseUint(field, 16, 64); err != nil {
			return fileName{}, false
		}
	}
	name := fileName{group: numbers[0], member: numbers[1], serial: numbers[2], pages: uint32(numbers[3])}
	if len(rest) != 1 {
		return fileName{}, false
	}
	name.letter = rest[0]
	return name, name.retention() != Transient && validSerial(name.serial) && name.String() == text
}

func validSerial(serial uint64) bool { return serial != 0 && serial < 1<<62 }

// retention returns Transient for a letter that means nothing.
func (n fileName) retention() Retention {
	switch n.letter {
	case 'l':
		return Spare
	case 'h', 's':
		return Primary
	case 'p':
		return Exclusive
	}
	return Transient
}

func encodePreamble(length int64) []byte {
	return binary.BigEndian.AppendUint64([]byte(magic), uint64(length))
}

// encodeTrailer returns what follows a body of this length: the blocks' checksums,
// the label's length, the label, and a checksum of these and the preamble.
func encodeTrailer(length int64, label Label, sums []uint32) ([]byte, error) {
	text, err := label.Encode(length)
	if err != nil || len(text) > maxLabelBytes {
		return nil, ErrNoRoom // which is no fault of the disk's
	}
	trailer := make([]byte, 0, 4*len(sums)+len(text)+8)
	for _, sum := range sums {
		trailer = binary.BigEndian.AppendUint32(trailer, sum)
	}
	trailer = append(binary.BigEndian.AppendUint32(trailer, uint32(len(text))), text...)
	return binary.BigEndian.AppendUint32(trailer, crc32.Update(checksum(encodePreamble(length)), castagnoli, trailer)), nil
}

func blocksIn(length int64) int64 { return (length + blockSize - 1) / blockSize }

// storedFile is all of a file but its body.
type storedFile struct {
	length int64
	sums   []uint32
	label  RawLabel
}

// decodeFile reads a file of this size.
func decodeFile(file io.ReaderAt, size int64) (*storedFile, error) {
	read := func(offset, length int64) ([]byte, error) {
		if offset+length > size {
			return nil, ErrDamaged
		}
		data := make([]byte, length)
		_, err := file.ReadAt(data, offset)
		return data, err
	}
	preamble, err := read(0, bodyOffset)
	if err != nil {
		return nil, err
	}
	length := int64(binary.BigEndian.Uint64(preamble[len(magic):]))
	if string(preamble[:len(magic)]) != magic || length < 0 || length > size {
		return nil, ErrDamaged
	}
	table, err := read(bodyOffset+length, 4*blocksIn(length)+4)
	if err != nil {
		return nil, err
	}
	labelLength := int64(binary.BigEndian.Uint32(table[len(table)-4:]))
	if labelLength > maxLabelBytes || bodyOffset+length+int64(len(table))+labelLength+4 != size {
		return nil, ErrDamaged
	}
	label, err := read(bodyOffset+length+int64(len(table)), labelLength+4)
	if err != nil {
		return nil, err
	}

	sum := crc32.Update(crc32.Update(checksum(preamble), castagnoli, table), castagnoli, label[:labelLength])
	if sum != binary.BigEndian.Uint32(label[labelLength:]) {
		return nil, ErrDamaged
	}
	sums := make([]uint32, blocksIn(length))
	for i := range sums {
		sums[i] = binary.BigEndian.Uint32(table[4*i:])
	}
	return &storedFile{length, sums, label[:labelLength]}, nil
}
