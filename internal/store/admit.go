package store

import "slices"

// Begin makes an object visible in place of its lower versions, and returns
// the writer of its body.
func (s *Store) Begin(meta *Meta, role Role) (*Writer, error) {
	s.lockLoaded(meta.ID.Key)
	defer s.unlock()
	if err := s.admit(meta); err != nil {
		return nil, err
	}
	o := &Object{Meta: meta, store: s, body: &body{expected: meta.Size}, charge: meta.footprint()}
	w := &Writer{store: s, object: o, claim: claim{unannounced: meta.Size == UnknownSize}}
	if meta.Size > maxBody {
		return nil, ErrNoRoom
	}
	need := o.charge
	if meta.Size <= s.spillAt || !s.disk.usable() || s.disk.promise(&w.claim, meta.Size+o.charge) != nil {
		need, w.spillTried = need+max(meta.Size, 0), meta.Size > s.spillAt
	}
	if err := s.promise(w, need); err != nil {
		if s.disk != nil {
			s.disk.release(&w.claim)
		}
		return nil, err
	}
	s.install(o, role)
	return w, nil
}

// maxBody keeps sizes far from overflow, and a file's pages within its name.
const maxBody = 1 << 43

// Freshen stores a new head for the complete body of old.
func (s *Store) Freshen(old *Object, meta *Meta, role Role) (*Object, error) {
	s.lockLoaded(meta.ID.Key)
	defer s.unlock()
	if err := s.admit(meta); err != nil {
		return nil, err
	}
	if held := s.memory.find(old.ID); held != nil && held.Body == old.Body {
		old = held
	}
	length, complete := old.Progress()
	if !complete || meta.Body != old.Body {
		return nil, errNoBody
	}
	o := &Object{Meta: meta, store: s, body: old.body, charge: meta.footprint()}
	if !old.body.inFile() {
		if o.charge += length + int64(cap(old.body.tail)-len(old.body.tail)); o.charge > largest(s.memory.capacity, false) {
			return nil, ErrNoRoom
		}
		s.install(o, role)
		s.memory.unpin(o)
		s.saveLater(o)
		return o, nil
	}

	// The file passes to the new object, which writes its own head into it.
	at := s.fileOf(old)
	if at == 0 || s.disk.closed {
		return nil, errNoBody
	}
	name := s.disk.index.remove(at)
	w := &Writer{store: s, object: o, path: s.disk.path(name), spilled: true, claim: claim{taken: name.space(), promised: name.space()}}
	s.disk.writing += name.space()
	s.disk.promised += name.space()
	o.body.stay()
	s.install(o, role)
	s.drop(old) // even if it is no rival
	s.writers.Go(w.save)
	return o, nil
}

// admit says why meta may not replace what is stored.
func (s *Store) admit(meta *Meta) error {
	if meta.Epoch < s.purges.epoch(meta.ID.Key) {
		return ErrPurged
	}
	for _, held := range s.variants(meta.ID.Key) {
		if rivals(held.Meta, meta) && held.Version >= meta.Version {
			return ErrSuperseded
		}
	}
	return nil
}

// rivals reports whether only one of two objects of a URL can stay. A change
// of Vary outdates all the variants that were told apart the old way.
func rivals(a, b *Meta) bool { return a.ID == b.ID || !slices.Equal(a.Vary, b.Vary) }

// install pins o in place of its rivals. A duty to the cluster passes on to the new version.
func (s *Store) install(o *Object, role Role) {
	kept := 1
	for _, held := range s.variants(o.ID.Key) {
		if held.ID == o.ID && held.Role() >= Replica && role != Private {
			role = max(role, held.Role())
		}
		if rivals(held.Meta, o.Meta) || kept == MaxVariants {
			s.drop(held)
		} else {
			kept++
		}
	}
	o.role.Store(uint32(role))
	o.pinned, s.memory.pinned[o] = true, struct{}{}
	s.memory.insert(o)
}

// promise reserves n more bytes of memory for a write, so that eviction can always find them.
func (s *Store) promise(w *Writer, n int64) error {
	if s.promised+n > s.memory.capacity || w.promised+n > largest(s.memory.capacity, w.claim.unannounced) {
		return ErrNoRoom
	}
	s.promised += n
	w.promised += n
	return nil
}

// allocate counts n bytes of memory that a write is about to take.
func (s *Store) allocate(w *Writer, n int64) error {
	s.mu.Lock()
	defer s.unlock()
	// An announced body whose file has failed is refused whole, before it pushes others out.
	o := w.object
	if err := s.promise(w, max(o.charge+max(n, o.Size-o.body.length)-w.promised, 0)); err != nil {
		return err
	}
	s.memory.charge(o, n)
	return nil
}
