package blob

import (
	"encoding/binary"
	"errors"
	"io"
	"strconv"
)

// This file is the layout of a pack, as docs/formats.md describes it: a table,
// and then records that are each what the blob's own file would be.

const (
	packFolder = "packs"
	packMagic  = "PCPACK\x00\x01"
	// tableOffset follows the magic and the number of rows.
	tableOffset = 16
	rowSize     = 33
	maxRows     = 256
)

// row says where a record is in its pack.
type row struct {
	fileName
	number int
	offset int64
}

func packName(serial uint64) string { return strconv.FormatUint(serial, 16) }

// parsePackName accepts only what packName writes.
func parsePackName(text string) (uint64, bool) {
	serial, err := strconv.ParseUint(text, 16, 64)
	return serial, err == nil && validSerial(serial) && packName(serial) == text
}

func rowOffset(number int) int64 { return tableOffset + int64(number)*rowSize }

// encodeTable returns what comes before these records.
func encodeTable(names []fileName) []byte {
	offset := rowOffset(len(names))
	table := binary.BigEndian.AppendUint64(append(make([]byte, 0, offset), packMagic...), uint64(len(names)))
	for _, name := range names {
		for _, number := range [...]uint64{name.group, name.member, name.serial, uint64(offset)<<32 | uint64(name.length)} {
			table = binary.BigEndian.AppendUint64(table, number)
		}
		table = append(table, name.letter)
		offset += int64(name.length)
	}
	return table
}

// decodeTable returns the rows of the pack with this serial and size, less
// those that were erased or cannot be right.
func decodeTable(file io.ReaderAt, size int64, serial uint64) ([]row, error) {
	table := make([]byte, min(size, rowOffset(maxRows)))
	if _, err := file.ReadAt(table, 0); err != nil && !errors.Is(err, io.EOF) {
		return nil, err
	}
	if len(table) < tableOffset || string(table[:len(packMagic)]) != packMagic {
		return nil, ErrDamaged
	}
	count := binary.BigEndian.Uint64(table[len(packMagic):])
	if count > maxRows || rowOffset(int(count)) > size {
		return nil, ErrDamaged
	}
	rows, end := make([]row, 0, count), rowOffset(int(count))
	for number := range int(count) {
		text := table[rowOffset(number):]
		field := func(i int) uint64 { return binary.BigEndian.Uint64(text[8*i:]) }
		r := row{
			fileName: fileName{group: field(0), member: field(1), serial: field(2), letter: text[rowSize-1], pack: serial, length: uint32(field(3))},
			number:   number, offset: int64(field(3) >> 32),
		}
		if r.retention() != Transient && validSerial(r.serial) && r.length <= SmallBody && r.offset >= end && r.end() <= size {
			rows, end = append(rows, r), r.end()
		}
	}
	return rows, nil
}

func (r row) end() int64 { return r.offset + int64(r.length) }

func (r row) read(file io.ReaderAt) ([]byte, error) {
	record := make([]byte, r.length)
	_, err := file.ReadAt(record, r.offset)
	return record, err
}
