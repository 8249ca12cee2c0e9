package blob

import "errors"

// A large body goes to its file a block at a time. In the file a block starts
// bodyOffset bytes past a multiple of its size, so its last bytes wait for the next
// write. Such aligned writes get large pages in the kernel's cache, which it sends a tenth cheaper.

// spill moves the body to a file. If the disk fails, the body stays in memory.
func (w *Writer) spill() {
	s, b := w.store, w.blob.body
	w.spillTried = true
	s.mu.Lock()
	fits := s.disk.usable() && s.disk.reserve(&w.reservation, b.expected) == nil
	s.mu.Unlock()
	if fits {
		if err := w.moveToFile(); err != nil {
			_ = s.diskFailed(err)
		}
	}
	s.mu.Lock()
	defer s.unlock()
	if !w.spilled {
		w.leaveDisk()
		return
	}
	s.memory.charge(w.blob, w.blob.Label().Footprint()-w.blob.charge)
	s.reserved, w.reserved = s.reserved-w.reserved+w.blob.charge, w.blob.charge
}

func (w *Writer) moveToFile() error {
	s, b := w.store, w.blob.body
	if err := s.makeRoom(&w.reservation, bodyOffset+b.length); err != nil {
		return err
	}
	path := s.disk.path(s.disk.newName(w.blob)) + partialSuffix
	file, err := s.disk.create(path)
	if err != nil {
		return err
	}
	w.path = path
	room := make([]byte, bodyOffset, bodyOffset+blockSize)
	var sums []uint32
	for i, block := range b.blocks {
		if _, err := file.WriteAt(block, bodyOffset+int64(i)*blockSize); err != nil {
			return errors.Join(err, file.Close())
		}
		sums = append(sums, checksum(block))
		copy(room, block[blockSize-bodyOffset:])
	}
	room = append(room, b.tail...)
	w.spilled, w.room = true, room
	b.update(func() {
		b.file, b.path, b.sums, b.blocks, b.tail, b.users = file, path, sums, nil, room[bodyOffset:], b.users+1
	})
	return nil
}

// growSpilled makes room after the tail, by moving it to the file if it is a whole block.
func (w *Writer) growSpilled() error {
	b := w.blob.body
	if len(b.tail) == blockSize {
		if err := w.flush(blockSize); err != nil {
			return w.store.diskFailed(err)
		}
		sum := checksum(b.tail)
		b.update(func() {
			b.unwritten = w.room[:bodyOffset]
			copy(b.unwritten, b.tail[blockSize-bodyOffset:])
			b.sums, b.tail = append(b.sums, sum), b.tail[:0]
		})
	}
	if rest := b.expected - int64(len(b.sums))*blockSize; b.expected != UnknownSize && rest < blockSize {
		b.update(func() { b.tail = b.tail[:len(b.tail):rest] })
	}
	return nil
}

// flushRest moves all that is left of a complete body to its file.
func (w *Writer) flushRest() error {
	b := w.blob.body
	if err := w.flush(bodyOffset + len(b.tail)); err != nil {
		return err
	}
	b.update(func() {
		if len(b.tail) > 0 {
			b.sums = append(b.sums, checksum(b.tail))
		}
		b.tail, b.unwritten = nil, nil
	})
	return nil
}

// flush writes the first n bytes of the room.
func (w *Writer) flush(n int) error {
	b := w.blob.body
	if err := w.store.makeRoom(&w.reservation, bodyOffset+b.length); err != nil {
		return err
	}
	_, err := b.file.WriteAt(w.room[:n], int64(len(b.sums))*blockSize)
	return err
}
