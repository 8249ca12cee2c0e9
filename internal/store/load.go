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
		var damaged []fileName
		for _, name := range missing {
			switch o, err := s.load(name, key); {
			case err == nil:
				loaded = append(loaded, o)
			case !passing(err):
				s.reportLoss(err)
				damaged = append(damaged, name)
			}
		}
		s.mu.Lock()
		for _, name := range damaged {
			if at := s.disk.index.find(name.prefix, name.serial); at != 0 {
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

// load reads a file's head. A small body comes with it, and is verified whole.
func (s *Store) load(name fileName, key keyspace.Key) (*Object, error) {
	path := s.disk.path(name)
	file, err := openFile(path, os.O_RDONLY)
	if err != nil {
		return nil, err
	}
	defer file.Close()
	info, err := file.Stat()
	if err != nil {
		return nil, err
	}
	var source io.ReaderAt = file
	var whole []byte
	if info.Size() <= smallBody {
		whole = make([]byte, info.Size())
		if _, err := io.ReadFull(file, whole); err != nil {
			return nil, err
		}
		source = bytes.NewReader(whole)
	}
	meta, sums, err := decodeFile(source, info.Size())
	if err == nil && (meta.ID.Key != key || variantPrefix(meta.ID) != name.variant || pagesFor(info.Size()) != int64(name.pages)) {
		err = ErrDamaged
	}
	if err != nil {
		return nil, &fs.PathError{Op: "load", Path: path, Err: err}
	}

	b := &body{length: meta.Size, expected: meta.Size, end: io.EOF}
	if whole == nil {
		b.path, b.sums = path, sums
	} else {
		b.blocks = slices.Collect(slices.Chunk(whole[bodyOffset:bodyOffset+meta.Size], blockSize))
		if !slices.EqualFunc(b.blocks, sums, func(block []byte, sum uint32) bool { return checksum(block) == sum }) {
			return nil, &fs.PathError{Op: "load", Path: path, Err: ErrDamaged}
		}
	}
	return &Object{Meta: meta, store: s, body: b, serial: name.serial, charge: meta.footprint() + int64(len(whole)+4*len(sums))}, nil
}
