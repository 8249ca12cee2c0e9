package store

import (
	"bytes"
	"errors"
	"io"
	"io/fs"
	"os"
	"slices"
	"syscall"

	"github.com/pcache/pcache/internal/keyspace"
)

// lockLoaded takes s.mu with every object of a URL in memory, reading from the
// disk what was not. They stay there until s.unlock.
func (s *Store) lockLoaded(key keyspace.Key) {
	s.mu.Lock()
	if s.disk == nil {
		return
	}
	var loaded []*Object
	// Eviction may undo some of this while the lock is released, so it takes a few passes at most.
	for range 3 {
		missing := s.missing(key)
		if len(missing) == 0 {
			return
		}
		s.mu.Unlock()
		damaged := map[fileName]error{}
		for _, name := range missing {
			switch o, err := s.load(name, key); {
			case err == nil:
				loaded = append(loaded, o)
			case !passing(err):
				damaged[name] = err
			}
		}
		s.mu.Lock()
		for name, err := range damaged {
			// One that has left the index meanwhile was only being erased.
			if at := s.disk.index.find(name.prefix, name.serial); at != 0 {
				s.reportLoss(err)
				s.memory.loseFile(s.disk.forget(at))
			}
		}
		for _, o := range loaded {
			s.adopt(o)
		}
	}
}

// adopt puts a loaded object in the memory, unless its file has gone meanwhile.
// A crash or a failed read can leave a file that was purged or replaced, so it
// is judged as a new object is. It needs s.mu.
func (s *Store) adopt(o *Object) {
	at := s.fileOf(o)
	if held := s.memory.find(o.ID); at == 0 || held != nil && held.serial == o.serial {
		return
	}
	if s.admit(o.Meta) != nil {
		s.disk.forget(at)
		return
	}
	for _, held := range s.variants(o.ID.Key) {
		if rivals(held.Meta, o.Meta) {
			s.drop(held)
		}
	}
	o.role.Store(uint32(s.disk.index.at(at).role))
	s.memory.insert(o)
}

// missing returns a URL's files that are not in memory, oldest first.
func (s *Store) missing(key keyspace.Key) (names []fileName) {
	for at := range s.disk.index.siblings(key.Prefix()) {
		name := s.disk.index.at(at).fileName
		if !slices.ContainsFunc(s.memory.variants[key.Prefix()], func(o *Object) bool { return o.serial == name.serial }) {
			names = append(names, name)
		}
	}
	slices.Reverse(names)
	return names
}

// passing reports whether an error says nothing about the file.
func passing(err error) bool {
	return errors.Is(err, syscall.EMFILE) || errors.Is(err, syscall.ENFILE) || errors.Is(err, syscall.ENOMEM)
}

func (s *Store) reportLoss(err error) {
	if !errors.Is(err, fs.ErrNotExist) {
		s.disk.log.Warn("dropping a stored object", "error", err)
	}
}

// load reads an object's head. A small body comes with it, and is verified whole.
func (s *Store) load(name fileName, key keyspace.Key) (*Object, error) {
	read := s.disk.readFile
	if name.pack != 0 {
		read = s.disk.readRecord
	}
	o, err := read(name)
	if err == nil && (o.ID.Key != key || variantPrefix(o.ID) != name.variant) {
		err = ErrDamaged
	}
	if err != nil {
		return nil, &fs.PathError{Op: "load", Path: s.disk.path(name), Err: err}
	}
	o.store, o.serial = s, name.serial
	return o, nil
}

func (d *disk) readFile(name fileName) (*Object, error) {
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
	case info.Size() <= smallBody:
		whole := make([]byte, info.Size())
		if _, err := io.ReadFull(file, whole); err != nil {
			return nil, err
		}
		return decodeWhole(whole)
	}
	meta, sums, err := decodeFile(file, info.Size())
	if err != nil {
		return nil, err
	}
	b := &body{length: meta.Size, expected: meta.Size, end: io.EOF, path: path, sums: sums}
	return &Object{Meta: meta, body: b, charge: meta.footprint() + int64(4*len(sums))}, nil
}

// readRecord asks the pack where the record is, since a rewrite moves it.
func (d *disk) readRecord(name fileName) (*Object, error) {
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
func decodeWhole(whole []byte) (*Object, error) {
	meta, sums, err := decodeFile(bytes.NewReader(whole), int64(len(whole)))
	if err != nil {
		return nil, err
	}
	blocks := slices.Collect(slices.Chunk(whole[bodyOffset:bodyOffset+meta.Size], blockSize))
	if !slices.EqualFunc(blocks, sums, func(block []byte, sum uint32) bool { return checksum(block) == sum }) {
		return nil, ErrDamaged
	}
	b := &body{length: meta.Size, expected: meta.Size, end: io.EOF, blocks: blocks}
	return &Object{Meta: meta, body: b, charge: meta.footprint() + int64(len(whole))}, nil
}
