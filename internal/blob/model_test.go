package blob

import (
	"errors"
	"fmt"
	"maps"
	"math/rand/v2"
	"slices"
	"testing"
)

// modelled is a blob as the model has it.
type modelled struct {
	meta      *label
	retention Retention
	size      int64
	writer    *Writer // until the write ends
	fed       int64
}

// model is a store with no bounds. The real one may lose blobs, unless it is roomy, and may differ in nothing else.
type model struct {
	*testing.T
	store  *Store
	roomy  bool
	random *rand.Rand
	blobs  []*modelled
	writes []*modelled
}

func TestStoreAgreesWithModel(t *testing.T) {
	for name, tier := range map[string]struct {
		memory, disk int64
		roomy        bool
	}{
		"tiny memory": {memory: 12 << 10}, "small memory": {memory: 500 << 10}, "roomy memory": {1 << 30, 0, true},
		"tiny disk": {memory: 1, disk: 40 << 10}, "small disk": {memory: 1, disk: 900 << 10}, "roomy disk": {1, 1 << 30, true},
		"disk for packs": {memory: 1, disk: 2 << 20},
	} {
		for seed := range uint64(5) {
			t.Run(fmt.Sprint(name, " seed ", seed), func(t *testing.T) {
				t.Parallel()
				m := &model{T: t, store: open(t, tier.memory, tier.disk), roomy: tier.roomy, random: rand.New(rand.NewPCG(seed, uint64(tier.disk)))}
				m.run(400)
			})
		}
	}
}

func (m *model) run(steps int) {
	actions := map[string]func(){
		"begin": m.begin, "feed": m.feed, "commit": m.commit, "abort": m.abort, "read": m.read, "relabel": m.relabel,
		"drop": m.drop, "retention": m.setRetention, "reopen": m.reopen, "burst": m.burst,
	}
	deck := slices.Concat(slices.Sorted(maps.Keys(actions)), slices.Repeat([]string{"begin", "commit"}, 10), slices.Repeat([]string{"feed", "read", "relabel"}, 4))
	for step := range steps {
		action := pick(m, deck)
		actions[action]()
		if err := m.check(); err != nil {
			m.Fatalf("step %d, %s: %v", step, action, err)
		}
	}
	for len(m.writes) > 0 {
		m.abort()
	}
	must(m, m.check())
}

func pick[T any](m *model, from []T) (none T) {
	if len(from) == 0 {
		return none
	}
	return from[m.random.IntN(len(from))]
}

func (m *model) remove(gone func(*modelled) bool) { m.blobs = slices.DeleteFunc(m.blobs, gone) }

func (m *model) check() error {
	var writers []*Writer
	for _, o := range m.writes {
		writers = append(writers, o.writer)
	}
	if err := audit(m.store, writers...); err != nil {
		return err
	}
	before := len(m.blobs)
	if m.remove(func(o *modelled) bool { return !holds(m.store, o.meta.ID) }); m.roomy && len(m.blobs) != before {
		return errors.New("a blob was lost")
	}
	listed := map[ID]Held{}
	m.store.Each(func(held Held) { listed[held.ID] = held })
	for _, o := range m.blobs {
		held := listed[o.meta.ID]
		if delete(listed, o.meta.ID); held.Retention != o.retention || o.retention != Transient && (held.Bytes < o.fed || held.Bytes > o.fed+blockSize+2*pageSize) {
			return fmt.Errorf("%+v is listed as %+v", o, held)
		}
	}
	if len(listed) > 0 {
		return fmt.Errorf("the store also lists %v", listed)
	}
	return nil
}

// admitted applies the store's answer to a new blob.
func (m *model) admitted(o *modelled, got error) bool {
	if got != nil {
		if m.roomy || !errors.Is(got, ErrNoRoom) {
			m.Fatalf("%s: %v", o.meta.Name, got)
		}
		return false
	}
	m.remove(func(held *modelled) bool { return held.meta.ID == o.meta.ID })
	m.blobs = append(m.blobs, o)
	return true
}

func (m *model) anyRetention() Retention { return Retention(m.random.IntN(4)) }

func (m *model) begin() {
	if len(m.writes) == 4 {
		return
	}
	size := pick(m, []int64{0, 1, 300, 3000, firstBlockSize, 16 << 10, 16<<10 + 1, blockSize - 1, blockSize, blockSize + 1, 2 * blockSize, large})
	meta := newLabel(pick(m, []string{"a", "b", "c", "d", "e", "f"}), pick(m, []int64{size, size, UnknownSize}))
	meta.ID.Member = m.random.Uint64N(3)
	o := &modelled{meta: meta, retention: m.anyRetention(), size: size}
	var err error
	if o.writer, err = create(m.store, meta, o.retention); m.admitted(o, err) {
		m.writes = append(m.writes, o)
	}
}

// burst stores enough small blobs at once for a pack.
func (m *model) burst() {
	var metas []*label
	for _, i := range m.random.Perm(100)[:minPacked+m.random.IntN(8)] {
		metas = append(metas, newLabel(fmt.Sprint(i), m.random.Int64N(2000)))
	}
	retention := m.anyRetention()
	for i, w := range commitTogether(m, m.store, metas, func(meta *label) (Retention, []byte) { return retention, contentOf(meta, meta.Size) }) {
		var err error
		if w == nil {
			err = ErrNoRoom
		}
		m.admitted(&modelled{meta: metas[i], retention: retention, size: metas[i].Size, fed: metas[i].Size}, err)
	}
}

func (m *model) feedTo(o *modelled, end int64) bool {
	err := feed(o.writer, contentOf(o.meta, o.size)[o.fed:end])
	if o.fed = end; err != nil {
		if m.roomy || !errors.Is(err, ErrNoRoom) {
			m.Fatal(err)
		}
		o.writer.Abort(err)
		m.ended(o, false)
	}
	return err == nil
}

func (m *model) ended(o *modelled, whole bool) {
	o.writer, m.writes = nil, slices.DeleteFunc(m.writes, func(other *modelled) bool { return other == o })
	m.remove(func(other *modelled) bool { return other == o && !whole })
}

func (m *model) feed() {
	if o := pick(m, m.writes); o != nil {
		m.feedTo(o, o.fed+m.random.Int64N(o.size-o.fed+1))
	}
}

func (m *model) commit() {
	if o := pick(m, m.writes); o != nil && m.feedTo(o, o.size) {
		must(m, o.writer.Commit())
		m.ended(o, true)
	}
}

func (m *model) abort() {
	if o := pick(m, m.writes); o != nil {
		o.writer.Abort(errors.New("broke off"))
		m.ended(o, false)
	}
}

// get returns some blob from both, after comparing their labels.
func (m *model) get() (*modelled, *Blob) {
	want := pick(m, m.blobs)
	if want == nil {
		return nil, nil
	}
	got := get(m.store, want.meta.ID)
	if got == nil || *labelOf(got) != *want.meta || got.Retention() != want.retention {
		m.Fatalf("got %+v, want %+v as %d", got, want.meta, want.retention)
	}
	if _, complete := got.Progress(); complete != (want.writer == nil) {
		m.Fatalf("%s: complete is %v", labelOf(got).Name, complete)
	}
	must(m, m.check()) // loading may have pushed others out
	if !slices.Contains(m.blobs, want) {
		return nil, nil
	}
	return want, got
}

func (m *model) read() {
	if want, got := m.get(); want != nil && want.writer == nil {
		got.Touch()
		wantBody(m, got, want.size)
	}
}

func (m *model) relabel() {
	if want, got := m.get(); want != nil && want.writer == nil {
		next, meta := *want, *want.meta
		next.meta, next.retention, meta.Name = &meta, m.anyRetention(), fmt.Sprint(m.random.Int())
		_, err := m.store.Relabel(got, meta.ID, &meta, next.retention)
		m.admitted(&next, err)
	}
}

func (m *model) drop() {
	if want, got := m.get(); want != nil {
		pick(m, []func(){got.Drop, func() { got.Erase()() }})()
		m.remove(func(o *modelled) bool { return o == want })
	}
}

func (m *model) setRetention() {
	if want, got := m.get(); want != nil {
		want.retention = m.anyRetention()
		got.SetRetention(want.retention)
	}
}

// reopen forgets the changes of retention that came after a file was written.
func (m *model) reopen() {
	if m.store.disk == nil {
		return
	}
	for len(m.writes) > 0 {
		m.abort()
	}
	m.store = reopen(m, m.store)
	m.remove(func(o *modelled) bool { return o.retention == Transient && !holds(m.store, o.meta.ID) })
	retentions := map[ID]Retention{}
	m.store.Each(func(held Held) { retentions[held.ID] = held.Retention })
	for _, o := range m.blobs {
		o.retention = retentions[o.meta.ID]
	}
}
