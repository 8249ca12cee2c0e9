package blob

import (
	"errors"
	"fmt"
	"os"
)

// This file is the side of a body that lives in a file.

func (b *body) inFile() bool {
	b.mu.Lock()
	defer b.mu.Unlock()
	return b.path != ""
}

// appendBlocks appends the blocks of a complete body that is not in a file.
func (b *body) appendBlocks(blocks [][]byte) [][]byte {
	if blocks = append(blocks, b.blocks...); len(b.tail) > 0 {
		blocks = append(blocks, b.tail)
	}
	return blocks
}

// enter makes the body readable until leave, even if its file is removed.
func (b *body) enter() (err error) {
	b.mu.Lock()
	defer b.mu.Unlock()
	if b.path != "" && b.file == nil {
		if b.file, err = openFile(b.path, os.O_RDONLY); err != nil {
			return err
		}
	}
	b.users++
	return nil
}

// stay is enter for a user that does not read.
func (b *body) stay() {
	b.mu.Lock()
	defer b.mu.Unlock()
	b.users++
}

func (b *body) leave() {
	b.mu.Lock()
	defer b.mu.Unlock()
	if b.users--; b.users == 0 && b.file != nil {
		// The last close of a large, removed file is slow, and the store may be locked.
		go b.file.Close() //nolint:errcheck // every write to it has reported its own error
		b.file = nil
	}
}

func (b *body) rename(path string) error {
	b.mu.Lock()
	defer b.mu.Unlock()
	err := os.Rename(b.path, path)
	if err == nil {
		b.path = path
	}
	return err
}

// readBlock fills the first n bytes of block from a file. Not a byte of it is used unless it matches its checksum.
func readBlock(file *os.File, index int64, sum uint32, block []byte, n int64) error {
	if _, err := file.ReadAt(block[:n], bodyOffset+index*blockSize); errors.Is(err, os.ErrClosed) {
		return err
	} else if err != nil {
		return fmt.Errorf("%w: %s", ErrDamaged, err.Error())
	}
	if checksum(block) != sum {
		return fmt.Errorf("%w: block %d of %s", ErrDamaged, index, file.Name())
	}
	return nil
}
