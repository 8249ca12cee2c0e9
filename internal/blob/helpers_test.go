package blob

import (
	"bytes"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"log/slog"
	"math/rand/v2"
	"os"
	"path/filepath"
	"slices"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"go.uber.org/goleak"

	"github.com/pcache/pcache/internal/keyspace"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

// large is a body that lives in its file alone, and ends inside a block.
const large = SmallBody + blockSize + 100

func must(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func eventually(t testing.TB, what string, holds func() bool) {
	t.Helper()
	for deadline := time.Now().Add(time.Minute); !holds(); time.Sleep(time.Millisecond) {
		if time.Now().After(deadline) {
			t.Fatalf("timed out waiting until %s", what)
		}
	}
}

func openIn(t testing.TB, dir string, memory, disk int64) *Store {
	s := Open(Config{Memory: memory, Disk: disk, Dir: dir, Log: slog.New(slog.DiscardHandler)})
	t.Cleanup(s.Close)
	return s
}

func open(t testing.TB, memory, disk int64) *Store { return openIn(t, t.TempDir(), memory, disk) }

func reopen(t testing.TB, s *Store) *Store {
	s.Close()
	return openIn(t, filepath.Dir(s.disk.dir), s.memory.capacity, s.disk.capacity)
}

// label describes a body that contentOf can make again.
type label struct {
	ID   ID
	Name string
	Size int64
	Seed uint32
}

var labels atomic.Uint32

func newLabel(name string, size int64) *label {
	return &label{ID: ID{Group: keyspace.Of(name).Prefix()}, Name: name, Size: size, Seed: labels.Add(1) * 7919}
}

func (l *label) Encode(int64) ([]byte, error) { return json.Marshal(l) }
func (l *label) Footprint() int64             { return 1200 }

func (l *label) Tag() Tag { return 0 }

func labelOf(o *Blob) *label {
	l, decoded := o.Label().(*label)
	if !decoded {
		_ = json.Unmarshal(o.Label().(RawLabel), &l)
	}
	return l
}

func get(s *Store, id ID) *Blob {
	for _, o := range s.Group(id.Group) {
		if o.ID == id {
			return o
		}
	}
	return nil
}

func create(s *Store, l *label, retention Retention) (*Writer, error) {
	return s.Create(l.ID, l, l.Size, retention)
}

var noise = sync.OnceValue(func() []byte {
	data := make([]byte, 4<<20)
	_, _ = rand.NewChaCha8([32]byte{}).Read(data)
	return data
})

// contentOf returns up to 3 MiB that depend on the Seed.
func contentOf(meta *label, size int64) []byte {
	return noise()[meta.Seed%(1<<20):][:size]
}

// feed appends to a body without ending it.
func feed(w *Writer, data []byte) error {
	_, err := w.ReadFrom(bytes.NewReader(data))
	return err
}

func tryPut(s *Store, meta *label, retention Retention, size int64) (*Blob, error) {
	w, err := create(s, meta, retention)
	if err != nil {
		return nil, err
	}
	if err := feed(w, contentOf(meta, size)); err != nil {
		w.Abort(err)
		return nil, err
	}
	return w.blob, commit(w)
}

// commit returns once the blob is saved, or will not be.
func commit(w *Writer) error {
	err := w.Commit()
	for s := w.store; ; time.Sleep(100 * time.Microsecond) {
		s.mu.Lock()
		writing := w.blob.writing
		if writing {
			s.endBatch()
		}
		if s.mu.Unlock(); !writing {
			return err
		}
	}
}

// putTogether stores blobs of these names as one batch, as far as it holds them.
func putTogether(t testing.TB, s *Store, size int64, names ...string) (blobs []*Blob) {
	t.Helper()
	var metas []*label
	for _, name := range names {
		metas = append(metas, newLabel(name, size))
	}
	for i, w := range commitTogether(t, s, metas, func(meta *label) (Retention, []byte) { return Primary, contentOf(meta, size) }) {
		if w == nil {
			t.Fatalf("no room for %s", names[i])
		}
		blobs = append(blobs, w.blob)
	}
	return blobs
}

// commitTogether gives a nil writer for what had no room. However slow the machine, the batch waits for all.
func commitTogether(t testing.TB, s *Store, metas []*label, fill func(*label) (Retention, []byte)) []*Writer {
	t.Helper()
	writers := make([]*Writer, len(metas))
	for i, meta := range metas {
		retention, body := fill(meta)
		w, err := create(s, meta, retention)
		if errors.Is(err, ErrNoRoom) {
			continue
		}
		must(t, err)
		must(t, feed(w, body))
		must(t, w.Commit())
		s.mu.Lock()
		if s.disk != nil && s.disk.batch != nil && s.disk.batch.due.Stop() {
			s.disk.batch.due.Reset(time.Hour)
		}
		s.mu.Unlock()
		writers[i] = w
	}
	quiesce(s)
	return writers
}

func numbered(group string, count int) (names []string) {
	for i := range count {
		names = append(names, fmt.Sprint(group, i))
	}
	return names
}

func put(t testing.TB, s *Store, name string, retention Retention, size int64) *Blob {
	t.Helper()
	o, err := tryPut(s, newLabel(name, size), retention, size)
	must(t, err)
	return o
}

func readAll(o *Blob) ([]byte, error) {
	r, err := o.Open(context.Background())
	if err != nil {
		return nil, err
	}
	defer r.Close()
	return drain(r)
}

func drain(r *Reader) ([]byte, error) {
	var body bytes.Buffer
	body.Grow(int(max(r.blob.Length(), 0)) + bytes.MinRead)
	_, err := body.ReadFrom(r)
	return body.Bytes(), err
}

func wantBody(t testing.TB, o *Blob, size int64) {
	t.Helper()
	if o == nil {
		t.Fatal("the blob is not stored")
	}
	if got, err := readAll(o); err != nil || !bytes.Equal(got, contentOf(labelOf(o), size)) {
		t.Fatalf("%s: %d bytes and %v, want its own %d", labelOf(o).Name, len(got), err, size)
	}
}

// quiesce waits for the work that the store does in the background.
func quiesce(s *Store) {
	if s.disk == nil {
		return
	}
	s.mu.Lock()
	s.endBatch()
	s.mu.Unlock()
	s.writers.Wait()
	s.mu.Lock()
	defer s.mu.Unlock()
	s.awaitDeletions()
}

// filesOf returns the space that each file really on the disk takes.
func filesOf(s *Store) map[string]int64 {
	files := map[string]int64{}
	paths, _ := filepath.Glob(filepath.Join(s.disk.dir, "*", "*"))
	for _, path := range paths {
		if info, err := os.Stat(path); err == nil {
			files[path] = spaceFor(info.Size())
		}
	}
	return files
}

func pathOf(o *Blob) string {
	s := o.store
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.disk.path(s.disk.index.at(s.fileOf(o)).fileName)
}

// audit recounts everything that the store keeps count of, given the writes still open.
func audit(s *Store, open ...*Writer) error {
	quiesce(s)
	s.mu.Lock()
	defer s.mu.Unlock()
	var used, reserved, writing, diskReserved int64
	var listed usage
	for _, w := range open {
		reserved, writing, diskReserved = reserved+w.reserved, writing+w.reservation.taken, diskReserved+w.reservation.reserved
		used += w.blob.charge
	}
	for _, variants := range s.memory.groups {
		for _, o := range variants {
			if o.writing {
				continue
			}
			if o.pins == 0 {
				used += o.charge
				listed.add(o.Retention(), o.charge)
			}
			if at := s.fileOf(o); o.serial != 0 && (at == 0 || s.disk.index.at(at).retention != o.Retention()) {
				return fmt.Errorf("%s and the index disagree", labelOf(o).Name)
			}
		}
	}
	if m := s.memory; used+m.pinned != m.used || m.used > m.capacity || reserved != s.reserved || listed != m.listed {
		return fmt.Errorf("counted %d used, %d reserved and %v listed; the store has %d reserved and %+v", used, reserved, listed, s.reserved, m)
	}
	d := s.disk
	if d == nil {
		return nil
	}
	files := filesOf(s)
	var saved usage
	packed := map[uint64][]fileName{}
	for at := range d.index.all {
		e := d.index.at(at)
		saved.add(e.retention, e.space())
		if e.pack != 0 {
			packed[e.pack] = append(packed[e.pack], e.fileName)
			continue
		}
		if files[d.path(e.fileName)] != e.space() {
			return fmt.Errorf("%s takes %d bytes", e.fileName, files[d.path(e.fileName)])
		}
		delete(files, d.path(e.fileName))
	}
	if err := auditPacks(d, packed, files); err != nil {
		return err
	}
	for _, w := range open {
		if files[w.path] > w.reservation.taken {
			return fmt.Errorf("%s is beyond its reservation", w.path)
		}
		delete(files, w.path)
	}
	if len(files) > 0 || saved != d.index.usage || writing != d.writing || diskReserved != d.reserved || d.used() > d.capacity {
		return fmt.Errorf("leaked %v; counted %v saved, %d writing and %d reserved; the store has %v, %d and %d of %d",
			files, saved, writing, diskReserved, d.index.usage, d.writing, d.reserved, d.capacity)
	}
	return nil
}

// auditPacks compares the packs' tables with the index, and strikes them from files.
func auditPacks(d *disk, indexed map[uint64][]fileName, files map[string]int64) error {
	var slack int64
	for serial, names := range indexed {
		file, _, rows, err := openPack(d.packPath(serial), os.O_RDONLY, serial)
		if err != nil {
			return err
		}
		_ = file.Close()
		var live int64
		for _, r := range rows {
			if live += r.space(); !slices.ContainsFunc(names, func(name fileName) bool { return name.serial == r.serial && name.length == r.length }) {
				return fmt.Errorf("pack %x still has %s", serial, r.fileName)
			}
		}
		p := d.packs.bySerial[serial]
		if len(rows) != len(names) || p.live != live || files[d.packPath(serial)] > p.space {
			return fmt.Errorf("pack %x has %d of %d records, %d bytes live in %d; the store counts %d in %d", serial, len(rows), len(names), live, files[d.packPath(serial)], p.live, p.space)
		}
		slack += p.space - live
		delete(files, d.packPath(serial))
	}
	if slack != d.packs.slack || len(indexed) != len(d.packs.bySerial) {
		return fmt.Errorf("counted a slack of %d in %d packs; the store has %d in %d", slack, len(indexed), d.packs.slack, len(d.packs.bySerial))
	}
	return nil
}

// holds looks for a blob without loading or using it.
func holds(s *Store, id ID) bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.disk != nil {
		for at := range s.disk.index.siblings(id.Group) {
			if s.disk.index.at(at).member == id.Member {
				return true
			}
		}
	}
	return s.memory.find(id) != nil
}
