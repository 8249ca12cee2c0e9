package blob

import (
	"context"
	"io"
	"os"
	"sync"
	"time"
)

// blockSize is the unit in which bodies are held.
const blockSize = 64 << 10

// body is a sequence of bytes with one writer and any number of readers.
// Bytes never change once they are counted in length.
type body struct {
	mu sync.Mutex
	// The first blocks are in blocks, or else in the file at path, with these checksums.
	blocks [][]byte
	path   string
	sums   []uint32
	// unwritten is the end of the last of those blocks, while the file lacks it.
	unwritten []byte
	// file is open while there are users: readers, and a writer of the file.
	file   *os.File
	users  int
	tail   []byte // the block being written, or the last
	length int64
	// expected is the announced size. Its last byte is held back until the
	// commit, so that no reader completes a body that is then refused.
	expected int64
	end      error         // io.EOF once complete, or why it never will be
	changed  chan struct{} // made by a reader who waits

	// verified is the file's state when all its checksums last matched.
	verified fingerprint

	readers     int // open readers, but those in the background
	unreadSince time.Time
	// following is the open readers that came before the end. If the store runs out of room, relay serves them.
	following map[*Reader]struct{}
	relay     *relay
}

func (b *body) progress() (int64, bool) {
	b.mu.Lock()
	defer b.mu.Unlock()
	return b.length, b.complete()
}

func (b *body) complete() bool { return b.end == io.EOF } //nolint:errorlint // a wrapped EOF is a failure

// update changes the body and wakes its readers.
func (b *body) update(change func()) {
	b.mu.Lock()
	defer b.mu.Unlock()
	change()
	if b.changed != nil {
		close(b.changed)
		b.changed = nil
	}
}

// await blocks until the byte at offset is here, and returns with b.mu held
// and the readable length. On an error b.mu is not held.
func (b *body) await(ctx context.Context, offset int64) (int64, error) {
	for {
		b.mu.Lock()
		readable := b.length
		if readable == b.expected && !b.complete() {
			readable--
		}
		if offset < readable {
			return readable, nil
		}
		if b.end != nil {
			defer b.mu.Unlock()
			return 0, b.end
		}
		if b.changed == nil {
			b.changed = make(chan struct{})
		}
		changed := b.changed
		b.mu.Unlock()
		select {
		case <-changed:
		case <-ctx.Done():
			return 0, context.Cause(ctx)
		}
	}
}

// from returns some bytes that start at offset, waiting for them if need be.
func (b *body) from(ctx context.Context, offset int64, buffer func() []byte) ([]byte, error) {
	readable, err := b.await(ctx, offset)
	if err != nil {
		return nil, err
	}
	index, block := offset/blockSize, b.tail
	start, end := offset%blockSize, min(readable-index*blockSize, blockSize)
	if index >= int64(len(b.sums)) {
		defer b.mu.Unlock()
		if index < int64(len(b.blocks)) {
			block = b.blocks[index]
		} else if b.path != "" { // the writer of a file reuses its tail
			return append(buffer()[:0], block[start:end]...), nil
		}
		return block[start:end], nil
	}
	file, sum, size := b.file, b.sums[index], min(b.length-index*blockSize, blockSize)
	block = buffer()[:size]
	if index == int64(len(b.sums))-1 {
		size -= int64(len(b.unwritten))
		copy(block[size:], b.unwritten)
	}
	b.mu.Unlock()
	if file == nil {
		return nil, os.ErrClosed
	}
	if err := readBlock(file, index, sum, block, size); err != nil {
		return nil, err
	}
	return block[start:end], nil
}

// countReader counts a reader in or out.
func (b *body) countReader(delta int) {
	b.mu.Lock()
	defer b.mu.Unlock()
	if b.readers += delta; b.readers == 0 && b.end == nil {
		b.unreadSince = time.Now()
	}
}

// follow enters a reader, unless the body has ended.
func (b *body) follow(r *Reader) {
	b.mu.Lock()
	defer b.mu.Unlock()
	if b.end == nil {
		if b.following == nil {
			b.following = map[*Reader]struct{}{}
		}
		b.following[r] = struct{}{}
	}
}

func (b *body) unfollow(r *Reader) {
	b.mu.Lock()
	delete(b.following, r)
	relay := b.relay
	if b.mu.Unlock(); relay != nil {
		relay.leave(r)
	}
}
