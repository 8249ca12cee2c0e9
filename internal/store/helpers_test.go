package store

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"math/rand/v2"
	"net/http"
	"net/netip"
	"os"
	"path/filepath"
	"slices"
	"sync"
	"testing"
	"time"

	"go.uber.org/goleak"

	"github.com/pcache/pcache/internal/httpcache"
	"github.com/pcache/pcache/internal/keyspace"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

// large is a body that lives in its file alone, and ends inside a block.
const large = smallBody + blockSize + 100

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

// newMeta describes a body that contentOf can make again from the head alone.
func newMeta(name string, version uint64, size int64) *Meta {
	url := "http://example.com/" + name
	return &Meta{
		Response: httpcache.Restore(http.StatusOK, http.Header{"Cache-Control": {"max-age=60"}}, time.Unix(1700000000, 0)),
		ID:       ID{Key: keyspace.Of(url)}, URL: url, Size: size, Body: NewBodyID(), Version: version,
		Source: netip.MustParseAddr("192.0.2.1"),
	}
}

func varying(meta *Meta, field string, variant byte) *Meta {
	meta.Header.Set("Vary", field)
	meta.Response = httpcache.Restore(meta.Status, meta.Header, meta.Born)
	meta.ID.Variant = httpcache.Variant{variant, field[0]}
	return meta
}

var noise = sync.OnceValue(func() []byte {
	data := make([]byte, 4<<20)
	_, _ = rand.NewChaCha8([32]byte{}).Read(data)
	return data
})

// contentOf returns up to 3 MiB that depend on the BodyID.
func contentOf(meta *Meta, size int64) []byte {
	return noise()[checksum(meta.Body[:])%(1<<20):][:size]
}

// feed appends to a body without ending it.
func feed(w *Writer, data []byte) error {
	_, err := w.ReadFrom(bytes.NewReader(data))
	return err
}

func tryPut(s *Store, meta *Meta, role Role, size int64) (*Object, error) {
	w, err := s.Begin(meta, role)
	if err != nil {
		return nil, err
	}
	if err := feed(w, contentOf(meta, size)); err != nil {
		w.Abort(err)
		return nil, err
	}
	return w.object, commit(w)
}

// commit returns once the object is saved, or will not be.
func commit(w *Writer) error {
	err := w.Commit()
	for s := w.store; ; time.Sleep(100 * time.Microsecond) {
		s.mu.Lock()
		pinned := w.object.pinned
		if pinned {
			s.endBatch()
		}
		if s.mu.Unlock(); !pinned {
			return err
		}
	}
}

// putTogether stores objects of these names as one batch, as far as it holds them.
func putTogether(t testing.TB, s *Store, size int64, names ...string) (objects []*Object) {
	t.Helper()
	var metas []*Meta
	for _, name := range names {
		metas = append(metas, newMeta(name, 1, size))
	}
	for i, w := range commitTogether(t, s, metas, func(meta *Meta) (Role, []byte) { return Home, contentOf(meta, size) }) {
		if w == nil {
			t.Fatalf("no room for %s", names[i])
		}
		objects = append(objects, w.object)
	}
	return objects
}

// commitTogether gives a nil writer for what had no room. However slow the machine, the batch waits for all.
func commitTogether(t testing.TB, s *Store, metas []*Meta, fill func(*Meta) (Role, []byte)) []*Writer {
	t.Helper()
	writers := make([]*Writer, len(metas))
	for i, meta := range metas {
		role, body := fill(meta)
		w, err := s.Begin(meta, role)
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

func numbered(prefix string, count int) (names []string) {
	for i := range count {
		names = append(names, fmt.Sprint(prefix, i))
	}
	return names
}

func put(t testing.TB, s *Store, name string, role Role, size int64) *Object {
	t.Helper()
	o, err := tryPut(s, newMeta(name, 1, size), role, size)
	must(t, err)
	return o
}

func readAll(o *Object) ([]byte, error) {
	r, err := o.Open(context.Background())
	if err != nil {
		return nil, err
	}
	defer r.Close()
	return drain(r)
}

func drain(r *Reader) ([]byte, error) {
	var body bytes.Buffer
	body.Grow(int(max(r.object.Length(), 0)) + bytes.MinRead)
	_, err := body.ReadFrom(r)
	return body.Bytes(), err
}

func wantBody(t testing.TB, o *Object, size int64) {
	t.Helper()
	if o == nil {
		t.Fatal("the object is not stored")
	}
	if got, err := readAll(o); err != nil || !bytes.Equal(got, contentOf(o.Meta, size)) {
		t.Fatalf("%s: %d bytes and %v, want its own %d", o.URL, len(got), err, size)
	}
}

// source is a download that may end in a failure, which it reports once and with its last bytes.
type source struct {
	data    []byte
	failure error
	closed  chan struct{}
}

func newSource(data []byte, failure error) *source {
	return &source{data, failure, make(chan struct{})}
}

func (s *source) Read(p []byte) (int, error) {
	n := copy(p, s.data)
	if s.data = s.data[n:]; len(s.data) > 0 {
		return n, nil
	}
	err := s.failure
	if s.failure = nil; err == nil {
		err = io.EOF
	}
	return n, err
}

func (s *source) Arrived() bool { return s.failure == nil }

func (s *source) Close() error {
	close(s.closed)
	return nil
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
	s.awaitRemovals()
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

func pathOf(o *Object) string {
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
	var used, promised, writing, diskPromised int64
	var listed, unsaved tally
	for _, w := range open {
		promised, writing, diskPromised = promised+w.promised, writing+w.claim.taken, diskPromised+w.claim.promised
		used += w.object.charge
	}
	for _, variants := range s.memory.variants {
		for _, o := range variants {
			if o.pinned {
				continue
			}
			used += o.charge
			listed.count(o.Role(), 1, o.charge)
			if o.serial == 0 {
				unsaved.count(o.Role(), 1, o.charge)
			} else if at := s.fileOf(o); at == 0 || s.disk.index.at(at).role != o.Role() {
				return fmt.Errorf("%s and the index disagree", o.URL)
			}
		}
	}
	if m := s.memory; used != m.used || used > m.capacity || promised != s.promised || listed != m.listed || unsaved != m.unsaved || len(m.pinned) != len(open) {
		return fmt.Errorf("counted %d used, %d promised, %v listed and %v unsaved; the store has %d promised and %+v", used, promised, listed, unsaved, s.promised, m)
	}
	d := s.disk
	if d == nil {
		return nil
	}
	files := filesOf(s)
	var saved tally
	packed := map[uint64][]fileName{}
	for at := range d.index.all {
		e := d.index.at(at)
		saved.count(e.role, 1, e.space())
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
		if files[w.path] > w.claim.taken {
			return fmt.Errorf("%s is beyond its claim", w.path)
		}
		delete(files, w.path)
	}
	if len(files) > 0 || saved != d.index.usage || writing != d.writing || diskPromised != d.promised || d.used() > d.capacity {
		return fmt.Errorf("leaked %v; counted %v saved, %d writing and %d promised; the store has %v, %d and %d of %d",
			files, saved, writing, diskPromised, d.index.usage, d.writing, d.promised, d.capacity)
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

// holds looks for an object without loading or using it.
func holds(s *Store, id ID) bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.disk != nil {
		for at := range s.disk.index.siblings(id.Key.Prefix()) {
			if s.disk.index.at(at).variant == variantPrefix(id) {
				return true
			}
		}
	}
	return s.memory.find(id) != nil
}
