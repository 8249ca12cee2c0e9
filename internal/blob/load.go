package blob

import (
	"bytes"
	"errors"
	"io"
	"io/fs"
	"os"
	"slices"
	"syscall"
)

// lockLoaded takes s.mu with every blob of a group in memory, reading from the
// disk what was not. They stay there until s.unlock.
func (s *Store) lockLoaded(group uint64) {
	s.mu.Lock()
	if s.disk == nil {
		return
	}
	var loaded []*Blob
	// Eviction may undo some of this while the lock is released, so it takes a few passes at most.
	for range 3 {
		missing := s.missing(group)
		if len(missing) == 0 {
			return
		}
		s.mu.Unlock()
		damaged := map[fileName]error{}
		for _, name := range missing {
			switch o, err := s.load(name); {
			case err == nil:
				loaded = append(loaded, o)
			case !temporary(err):
				damaged[name] = err
			}
		}
		s.mu.Lock()
		for name, err := range damaged {
			// One that has left the index meanwhile was only being erased.
			if at := s.disk.index.find(name.group, name.serial); at != 0 {
				s.reportLoss(err)
				s.memory.loseFile(s.disk.forget(at))
			}
		}
		for _, o := range loaded {
			s.insertLoaded(o)
		}
	}
}

// insertLoaded puts a blob in the memory, unless its file has gone meanwhile. It needs s.mu.
func (s *Store) insertLoaded(o *Blob) {
	at := s.fileOf(o)
	if at == 0 || s.memory.find(o.ID) != nil {
		return
	}
	o.retention.Store(uint32(s.disk.index.at(at).retention))
	s.memory.insert(o)
}

// missing returns a group's files that are not in memory, oldest first.
func (s *Store) missing(group uint64) (names []fileName) {
	for at := range s.disk.index.siblings(group) {
		name := s.disk.index.at(at).fileName
		if !slices.ContainsFunc(s.memory.groups[group], func(o *Blob) bool { return o.serial == name.serial }) {
			names = append(names, name)
		}
	}
	slices.Reverse(names)
	return names
}

// temporary reports whether an error says nothing about the file.
func temporary(err error) bool {
	return errors.Is(err, syscall.EMFILE) || errors.Is(err, syscall.ENFILE) || errors.Is(err, syscall.ENOMEM)
}

func (s *Store) reportLoss(err error) {
	if !errors.Is(err, fs.ErrNotExist) {
		s.disk.log.Warn("dropping a stored object", "error", err)
	}
}

// load reads a blob's label. A small body comes with it, and is verified whole.
func (s *Store) load(name fileName) (*Blob, error) {
	read := s.disk.readFile
	if name.pack != 0 {
		read = s.disk.readRecord
	}
	o, err := read(name)
	if err != nil {
		return nil, &fs.PathError{Op: "load", Path: s.disk.path(name), Err: err}
	}
	o.ID, o.store, o.serial = ID{name.group, name.member}, s, name.serial
	return o, nil
}

func (d *disk) readFile(name fileName) (*Blob, error) {
	path := d.path(name)
	file, err := openFile(path, os.O_RDONLY)
	if err != nil {
		return nil, err
	}
	defer file.Close()
	info, err := file.Stat()
	switch {
	case err != nil:
		return nil, err
	case pagesFor(info.Size()) != int64(name.pages):
		return nil, ErrDamaged
	case info.Size() <= SmallBody:
		whole := make([]byte, info.Size())
		if _, err := io.ReadFull(file, whole); err != nil {
			return nil, err
		}
		return decodeWhole(whole)
	}
	stored, err := decodeFile(file, info.Size())
	if err != nil {
		return nil, err
	}
	o := newBlob(ID{}, stored.label, &body{length: stored.length, expected: stored.length, end: io.EOF, path: path, sums: stored.sums})
	o.charge += int64(4 * len(stored.sums))
	return o, nil
}

// readRecord asks the pack where the record is, since a rewrite moves it.
func (d *disk) readRecord(name fileName) (*Blob, error) {
	file, _, rows, err := openPack(d.path(name), os.O_RDONLY, name.pack)
	if err != nil {
		return nil, err
	}
	defer file.Close()
	at := slices.IndexFunc(rows, func(r row) bool { return r.serial == name.serial })
	if at < 0 {
		return nil, ErrDamaged
	}
	whole, err := rows[at].read(file)
	if err != nil {
		return nil, err
	}
	return decodeWhole(whole)
}

// decodeWhole keeps the body where it is in whole.
func decodeWhole(whole []byte) (*Blob, error) {
	stored, err := decodeFile(bytes.NewReader(whole), int64(len(whole)))
	if err != nil {
		return nil, err
	}
	blocks := slices.Collect(slices.Chunk(whole[bodyOffset:bodyOffset+stored.length], blockSize))
	if !slices.EqualFunc(blocks, stored.sums, func(block []byte, sum uint32) bool { return checksum(block) == sum }) {
		return nil, ErrDamaged
	}
	o := newBlob(ID{}, stored.label, &body{length: stored.length, expected: stored.length, end: io.EOF, blocks: blocks})
	o.charge += int64(len(whole))
	return o, nil
}
