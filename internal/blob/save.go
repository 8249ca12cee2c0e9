package blob

import (
	"bufio"
	"errors"
	"os"
	"sync"
)

// saveLater writes a complete blob's file, if it has none and should. It
// needs s.mu. Until then the blob cannot be evicted, so a slow disk is felt as a full memory.
func (s *Store) saveLater(o *Blob) {
	if o.writing || o.dropped || o.serial != 0 || o.Retention() == Transient || !s.disk.usable() {
		return
	}
	w := &Writer{store: s, blob: o}
	if s.reserve(w, o.charge) == nil {
		s.memory.beginWrite(o)
		w.startSaving()
	}
}

// startSaving needs Store.mu.
func (w *Writer) startSaving() {
	if !w.store.gather(w) {
		w.store.writers.Go(w.save)
	}
}

// save gives a complete blob its file, and ends the write. It is
// still served from memory if that fails and its body is there.
func (w *Writer) save() {
	s, o := w.store, w.blob
	write := w.writeOwnFile
	if w.spilled {
		write = w.finishSpilled
	}
	var name fileName
	saved := w.tryWrite(func() (err error) {
		name, err = write()
		return err
	})

	s.mu.Lock()
	defer s.unlock()
	if saved && !o.dropped {
		w.enter(name)
	}
	w.finish(o.serial != 0 || !w.spilled)
}

// tryWrite finishes the writer's file in its turn, and has it flushed. A failure pauses the disk.
func (w *Writer) tryWrite(write func() error) bool {
	d := w.store.disk
	d.saving <- struct{}{}
	err := write()
	<-d.saving
	if err != nil {
		_ = w.store.diskFailed(err)
		return false
	}
	d.syncer.added(w.path)
	return true
}

// enter puts the saved blob in the index. It needs Store.mu.
func (w *Writer) enter(name fileName) {
	d := w.store.disk
	d.forgetSame(name)
	d.add(name, w.blob.Retention(), w.blob.Label().Tag())
	w.blob.serial, w.path = name.serial, ""
	w.store.memory.putOnProbation(w.blob)
}

// appendRecord appends the pieces of the file of a blob in memory, and returns their length.
func (o *Blob) appendRecord(pieces [][]byte) ([][]byte, int64, error) {
	pieces = append(pieces, encodePreamble(o.body.length))
	first := len(pieces)
	pieces = o.body.appendBlocks(pieces)
	sums := make([]uint32, 0, SmallBody/blockSize)
	for _, block := range pieces[first:] {
		sums = append(sums, checksum(block))
	}
	trailer, err := encodeTrailer(o.body.length, o.Label(), sums)
	return append(pieces, trailer), bodyOffset + o.body.length + int64(len(trailer)), err
}

func (w *Writer) writeOwnFile() (name fileName, _ error) {
	pieces, size, err := w.blob.appendRecord(nil)
	if err != nil {
		return name, err
	}
	name = w.store.disk.newName(w.blob)
	name.pages = uint32(pagesFor(size))
	return name, w.writeFile(w.store.disk.path(name), pieces, size)
}

var fileBuffers = sync.Pool{New: func() any { return bufio.NewWriterSize(nil, SmallBody) }}

// writeFile makes a file that has its name only once it is whole.
func (w *Writer) writeFile(path string, pieces [][]byte, size int64) error {
	if err := w.store.makeRoom(&w.reservation, size); err != nil {
		return err
	}
	file, err := w.store.disk.create(path + partialSuffix)
	if err != nil {
		return err
	}
	w.path = path + partialSuffix
	out, _ := fileBuffers.Get().(*bufio.Writer)
	defer fileBuffers.Put(out)
	out.Reset(file)
	for _, piece := range pieces {
		_, _ = out.Write(piece) // Flush reports it
	}
	if err = errors.Join(out.Flush(), file.Close()); err == nil {
		err = renameNew(w.path, path)
	}
	if err == nil {
		w.path = path
	}
	return err
}

// finishSpilled writes what the file of a large body lacks, and gives it its name.
func (w *Writer) finishSpilled() (name fileName, _ error) {
	d, b := w.store.disk, w.blob.body
	if w.room != nil { // else only the label is new
		if err := w.flushRest(); err != nil {
			return name, err
		}
	}
	trailer, err := encodeTrailer(b.length, w.blob.Label(), b.sums)
	if err != nil {
		return name, err
	}
	size := bodyOffset + b.length + int64(len(trailer))
	if err := w.store.makeRoom(&w.reservation, size); err != nil {
		return name, err
	}
	if err := completeFile(w.path, b.length, trailer); err != nil {
		return name, err
	}
	name = d.newName(w.blob)
	name.pages = uint32(pagesFor(size))
	if err = b.rename(d.path(name)); err == nil {
		w.path = d.path(name)
	}
	return name, err
}

// completeFile puts the preamble and the trailer around a body that is in the file.
func completeFile(path string, length int64, trailer []byte) error {
	file, err := openFile(path, os.O_WRONLY)
	if err != nil {
		return err
	}
	if _, err = file.WriteAt(encodePreamble(length), 0); err == nil {
		_, err = file.WriteAt(trailer, bodyOffset+length)
	}
	if err == nil {
		err = file.Truncate(bodyOffset + length + int64(len(trailer))) // an earlier label may have been longer
	}
	return errors.Join(err, file.Close())
}
