package store

import (
	"encoding/binary"
	"errors"
	"fmt"
	"hash/crc32"
	"io"
	"strconv"
	"strings"
	"time"

	"github.com/fxamacker/cbor/v2"
)

// This file is version 1 of the disk format, as docs/formats.md describes it.

const (
	formatFolder = "v1"
	magic        = "PCACHE\x00\x01"
	// bodyOffset follows the magic and the body's length.
	bodyOffset = 16
	// maxHeadBytes bounds an encoded Record.
	maxHeadBytes = 1 << 20

	// A file takes whole pages, and some room in its folder.
	pageSize      = 4 << 10
	folderEntry   = 128
	partialSuffix = ".part"
)

// ErrDamaged reports a file that is not as it was written.
var ErrDamaged = errors.New("the stored file is damaged")

var castagnoli = crc32.MakeTable(crc32.Castagnoli)

func checksum(data []byte) uint32 { return crc32.Checksum(data, castagnoli) }

// Strings are bytes, since URLs and field values need not be UTF-8. The options are valid as written.
var (
	headEncoding, _ = cbor.EncOptions{String: cbor.StringToByteString}.EncMode()
	headDecoding, _ = cbor.DecOptions{ByteStringToString: cbor.ByteStringToStringAllowed}.DecMode()
)

// fileName tells all that the index needs, so that a start reads no object.
type fileName struct {
	// prefix and variant are the first bits of the object's ID.
	prefix, variant uint64
	// serial rises with each file written, and is never zero.
	serial uint64
	// pack is the serial of the pack that holds length bytes in place of a file of so many pages, or zero.
	pack          uint64
	length, pages uint32
	// written is the role when the file was written.
	written Role
}

// roleLetters stand for roles in names. A lease or a passage ends with the process.
var roleLetters = [roleCount]byte{Transient: 'l', Local: 'l', Replica: 'l', Private: 'p', Sole: 's', Home: 'h'}

func (n fileName) String() string {
	return fmt.Sprintf("%016x-%x-%x-%x-%c", n.prefix, n.variant, n.serial, n.pages, roleLetters[n.written])
}

// shard is the folder of the file. It comes from the last digit, as a home's keys share their first.
func (n fileName) shard() string { return strconv.FormatUint(n.prefix%shards, shards) }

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
	name := fileName{prefix: numbers[0], variant: numbers[1], serial: numbers[2], pages: uint32(numbers[3])}
	if len(rest) != 1 {
		return fileName{}, false
	}
	var known bool
	name.written, known = roleOfLetter(rest[0])
	return name, known && validSerial(name.serial) && name.String() == text
}

func validSerial(serial uint64) bool { return serial != 0 && serial < 1<<62 }

func roleOfLetter(letter byte) (Role, bool) {
	for _, role := range [...]Role{Local, Private, Sole, Home} {
		if letter == roleLetters[role] {
			return role, true
		}
	}
	return 0, false
}

func encodePreamble(length int64) []byte {
	return binary.BigEndian.AppendUint64([]byte(magic), uint64(length))
}

// encodeTrailer returns what follows the body: the blocks' checksums, the
// head's length, the head, and a checksum of these and the preamble.
func encodeTrailer(record *Record, sums []uint32) ([]byte, error) {
	head, err := headEncoding.Marshal(record)
	if err != nil || len(head) > maxHeadBytes {
		return nil, errors.Join(errors.New("the head cannot be stored"), err)
	}
	trailer := make([]byte, 0, 4*len(sums)+len(head)+8)
	for _, sum := range sums {
		trailer = binary.BigEndian.AppendUint32(trailer, sum)
	}
	trailer = append(binary.BigEndian.AppendUint32(trailer, uint32(len(head))), head...)
	return binary.BigEndian.AppendUint32(trailer, crc32.Update(checksum(encodePreamble(record.Size)), castagnoli, trailer)), nil
}

func blocksIn(length int64) int64 { return (length + blockSize - 1) / blockSize }

// decodeFile reads the head and the checksums of a file of this size.
func decodeFile(file io.ReaderAt, size int64) (*Meta, []uint32, error) {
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
		return nil, nil, err
	}
	length := int64(binary.BigEndian.Uint64(preamble[len(magic):]))
	if string(preamble[:len(magic)]) != magic || length < 0 || length > size {
		return nil, nil, ErrDamaged
	}
	table, err := read(bodyOffset+length, 4*blocksIn(length)+4)
	if err != nil {
		return nil, nil, err
	}
	headLength := int64(binary.BigEndian.Uint32(table[len(table)-4:]))
	if headLength > maxHeadBytes || bodyOffset+length+int64(len(table))+headLength+4 != size {
		return nil, nil, ErrDamaged
	}
	head, err := read(bodyOffset+length+int64(len(table)), headLength+4)
	if err != nil {
		return nil, nil, err
	}

	sum := crc32.Update(crc32.Update(checksum(preamble), castagnoli, table), castagnoli, head[:headLength])
	var record Record
	if sum != binary.BigEndian.Uint32(head[headLength:]) || headDecoding.Unmarshal(head[:headLength], &record) != nil || record.Size != length {
		return nil, nil, ErrDamaged
	}
	meta, err := record.Meta(time.Unix(0, 0))
	if err != nil {
		return nil, nil, fmt.Errorf("%w: %w", ErrDamaged, err)
	}
	sums := make([]uint32, blocksIn(length))
	for i := range sums {
		sums[i] = binary.BigEndian.Uint32(table[4*i:])
	}
	return meta, sums, nil
}
