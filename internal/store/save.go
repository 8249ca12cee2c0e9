package store

import (
	"bufio"
	"errors"
	"os"
	"slices"
	"sync"
	"time"
)

// saveLater writes a complete object's file, if it has none and should. It
// needs s.mu. Until then the object is pinned, so a slow disk is felt as a full memory.
func (s *Store) saveLater(o *Object) {
	if o.pinned || o.dropped || o.serial != 0 || o.Role() == Transient || !s.disk.usable() {
		return
	}
	w := &Writer{store: s, object: o}
	if s.promise(w, o.charge) == nil {
		s.memory.pin(o)
		s.writers.Go(w.save)
	}
}

// save gives a complete, pinned object its file, and ends the write. It is
// still served from memory if that fails and its body is there.
func (w *Writer) save() {
	s, o := w.store, w.object
	s.disk.saving <- struct{}{}
	name, err := w.finishFile()
	<-s.disk.saving
	if err != nil {
		_ = s.diskFailed(err)
	} else {
		s.disk.syncer.added(w.path)
	}

	s.mu.Lock()
	defer s.unlock()
	if err == nil && !o.dropped {
		s.disk.forgetRival(name)
		s.disk.index.add(name, o.Role())
		o.serial, w.path = name.serial, ""
	}
	w.settle(o.serial != 0 || !w.spilled)
}

// finishFile writes what the file lacks, and gives it its name.
func (w *Writer) finishFile() (name fileName, err error) {
	d, o, b := w.store.disk, w.object, w.object.body
	if w.spilled && len(b.tail) > 0 {
		if err := w.flushTail(); err != nil {
			return name, err
		}
	} else if w.spilled {
		b.update(func() { b.tail = nil })
	}
	sums, content := b.sums, [][]byte(nil)
	if !w.spilled {
		content = b.inMemory()
		for _, block := range content {
			sums = append(sums, checksum(block))
		}
	}
	trailer, err := encodeTrailer(o.Record(time.Unix(0, 0)), sums)
	if err != nil {
		return name, ErrNoRoom
	}
	size := bodyOffset + b.length + int64(len(trailer))
	if err := w.store.makeRoom(&w.claim, size); err != nil {
		return name, err
	}

	if w.spilled {
		err = completeFile(w.path, b.length, trailer)
	} else {
		err = w.writeFile(slices.Concat([][]byte{encodePreamble(b.length)}, content, [][]byte{trailer}))
	}
	if err != nil {
		return name, err
	}
	name = d.newName(o)
	name.pages = uint32(pagesFor(size))
	if w.spilled {
		err = b.rename(d.path(name))
	} else {
		err = renameNew(w.path, d.path(name))
	}
	if err == nil {
		w.path = d.path(name)
	}
	return name, err
}

var fileBuffers = sync.Pool{New: func() any { return bufio.NewWriterSize(nil, blockSize) }}

func (w *Writer) writeFile(pieces [][]byte) error {
	file, path, err := w.store.disk.create(w.object)
	if err != nil {
		return err
	}
	w.path = path
	out, _ := fileBuffers.Get().(*bufio.Writer)
	defer fileBuffers.Put(out)
	out.Reset(file)
	for _, piece := range pieces {
		_, _ = out.Write(piece) // Flush reports it
	}
	return errors.Join(out.Flush(), file.Close())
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
		err = file.Truncate(bodyOffset + length + int64(len(trailer))) // an earlier head may have been longer
	}
	return errors.Join(err, file.Close())
}
