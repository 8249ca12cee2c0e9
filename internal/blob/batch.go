package blob

import (
	"slices"
	"time"
)

// Making a file costs more than all the rest of a small miss. So small blobs
// gather for a moment, and share a pack if there are enough of them.
const (
	gatherFor = 250 * time.Millisecond
	minPacked = 8
	// A pack takes at most maxPack, and a share of either tier. A blob in it takes at most maxPacked.
	maxPack, maxPacked      = 1 << 20, 96 << 10
	packsOnDisk, packsInRAM = 64, 8
)

// batch is complete blobs that wait for their file.
type batch struct {
	writers []*Writer
	// charge is the memory that they take, which is more than their records will.
	charge int64
	due    *time.Timer
}

// gather adds a blob to the batch, unless it needs a file of its own. It needs s.mu.
func (s *Store) gather(w *Writer) bool {
	d, charge := s.disk, w.blob.charge
	if w.spilled || charge > min(maxPacked, d.packLimit) {
		return false
	}
	if b := d.batch; b != nil && (len(b.writers) == maxRows || b.charge+charge > d.packLimit) {
		s.endBatch()
	}
	if d.batch == nil {
		b := &batch{}
		s.writers.Add(1)
		b.due = time.AfterFunc(gatherFor, func() { s.saveBatch(b) })
		d.batch = b
	}
	d.batch.writers, d.batch.charge = append(d.batch.writers, w), d.batch.charge+charge
	return true
}

// endBatch has the batch written at once, if there is one. It needs s.mu.
func (s *Store) endBatch() {
	if b := s.disk.batch; b != nil && b.due.Stop() {
		go s.saveBatch(b)
	}
	s.disk.batch = nil
}

func (s *Store) saveBatch(b *batch) {
	defer s.writers.Done()
	s.mu.Lock()
	if s.disk.batch == b {
		s.disk.batch = nil
	}
	writers := slices.DeleteFunc(b.writers, func(w *Writer) bool {
		unwanted := w.blob.dropped || s.disk.paused()
		if unwanted {
			w.finish(true)
		}
		return unwanted
	})
	s.unlock()
	if len(writers) >= minPacked {
		s.savePack(writers)
		return
	}
	for _, w := range writers {
		w.save()
	}
}

// savePack is Writer.save for many blobs.
func (s *Store) savePack(writers []*Writer) {
	d, file := s.disk, &Writer{store: s}
	var names []fileName
	var size int64
	saved := file.tryWrite(func() (err error) {
		names, size, err = file.writePack(writers)
		return err
	})

	s.mu.Lock()
	defer s.unlock()
	if saved {
		d.packs.add(names[0].pack, size, names)
		file.path = ""
		for i, w := range writers {
			if w.blob.dropped {
				d.vacate(names[i])
			} else {
				w.enter(names[i])
			}
		}
	}
	file.leaveDisk()
	for _, w := range writers {
		w.finish(true)
	}
}

func (w *Writer) writePack(blobs []*Writer) (names []fileName, size int64, _ error) {
	d := w.store.disk
	serial := d.serial.Add(1)
	pieces := make([][]byte, 1, 1+3*len(blobs))
	names, size = make([]fileName, len(blobs)), rowOffset(len(blobs))
	for i, packed := range blobs {
		var length int64
		var err error
		if pieces, length, err = packed.blob.appendRecord(pieces); err != nil {
			return nil, 0, err
		}
		names[i] = d.newName(packed.blob)
		names[i].pack, names[i].length = serial, uint32(length)
		size += length
	}
	pieces[0] = encodeTable(names)
	return names, size, w.writeFile(d.packPath(serial), pieces, size)
}
