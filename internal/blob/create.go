package blob

import "errors"

var errIncomplete = errors.New("the body is not complete in this store")

// Create makes a blob visible, in place of any with its ID, and returns the writer of its body.
func (s *Store) Create(id ID, label Label, size int64, retention Retention) (*Writer, error) {
	// A body that the filesystem cannot take would push everything else out before it failed.
	const checkAbove = 4 << 20
	tooLarge := size > checkAbove && size > s.Room()
	s.mu.Lock()
	defer s.unlock()
	o := newBlob(id, label, &body{expected: size})
	w := &Writer{store: s, blob: o, reservation: reservation{unannounced: size == UnknownSize}}
	if size > maxBody {
		return nil, ErrNoRoom
	}
	need := o.charge
	if size <= s.spillAt || tooLarge || !s.disk.usable() || s.disk.reserve(&w.reservation, size+o.charge) != nil {
		need, w.spillTried = need+max(size, 0), size > s.spillAt
	}
	if err := s.reserve(w, need); err != nil {
		if s.disk != nil {
			s.disk.release(&w.reservation)
		}
		return nil, err
	}
	s.install(o, retention)
	return w, nil
}

// maxBody keeps sizes far from overflow, and a file's pages within its name.
const maxBody = 1 << 43

// Relabel makes a new blob with the complete body of old, in place of any with this ID. If the body is in a file, old is dropped.
func (s *Store) Relabel(old *Blob, id ID, label Label, retention Retention) (*Blob, error) {
	s.mu.Lock()
	defer s.unlock()
	length, complete := old.Progress()
	if !complete {
		return nil, errIncomplete
	}
	o := newBlob(id, label, old.body)
	if !old.body.inFile() {
		if o.charge += length + int64(cap(old.body.tail)-len(old.body.tail)); o.charge > largest(s.memory.capacity, false) {
			return nil, ErrNoRoom
		}
		s.install(o, retention)
		s.memory.endWrite(o)
		s.saveLater(o)
		return o, nil
	}

	// The file passes to the new blob, which writes its own label into it.
	at := s.fileOf(old)
	if at == 0 || s.disk.closed {
		return nil, errIncomplete
	}
	name := s.disk.index.remove(at)
	w := &Writer{store: s, blob: o, path: s.disk.path(name), spilled: true, reservation: reservation{taken: name.space(), reserved: name.space()}}
	s.disk.writing += name.space()
	s.disk.reserved += name.space()
	o.body.stay()
	s.install(o, retention)
	s.drop(old)
	s.writers.Go(w.save)
	return o, nil
}

// install makes o visible as being written, in place of the blob that had its ID.
func (s *Store) install(o *Blob, retention Retention) {
	if s.disk != nil {
		s.disk.forgetSame(fileName{group: o.ID.Group, member: o.ID.Member})
	}
	if held := s.memory.find(o.ID); held != nil {
		s.memory.remove(held)
	}
	o.store, o.writing = s, true
	o.retention.Store(uint32(retention))
	s.memory.insert(o)
}

// reserve sets n more bytes of memory aside for a write, so that eviction can always find them.
func (s *Store) reserve(w *Writer, n int64) error {
	if s.reserved+s.memory.pinned+n > s.memory.capacity || w.reserved+n > largest(s.memory.capacity, w.reservation.unannounced) {
		return ErrNoRoom
	}
	s.reserved += n
	w.reserved += n
	return nil
}

// allocate counts n bytes of memory that a write is about to take.
func (s *Store) allocate(w *Writer, n int64) error {
	s.mu.Lock()
	defer s.unlock()
	// An announced body whose file has failed is refused whole, before it pushes others out.
	o := w.blob
	if err := s.reserve(w, max(o.charge+max(n, o.body.expected-o.body.length)-w.reserved, 0)); err != nil {
		return err
	}
	s.memory.charge(o, n)
	return nil
}
