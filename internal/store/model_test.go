package store

import (
	"errors"
	"fmt"
	"maps"
	"math/rand/v2"
	"slices"
	"testing"

	"github.com/pcache/pcache/internal/keyspace"
)

// modelled is an object as the model has it.
type modelled struct {
	meta   *Meta
	role   Role
	size   int64
	writer *Writer // until the write ends
	fed    int64
}

// model is a store with no bounds. The real one may lose objects, unless it is roomy, and may differ in nothing else.
type model struct {
	*testing.T
	store   *Store
	roomy   bool
	random  *rand.Rand
	objects []*modelled
	writes  []*modelled
	epochs  map[keyspace.Key]uint64
	clock   uint64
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
				m := &model{T: t, store: open(t, tier.memory, tier.disk), roomy: tier.roomy, random: rand.New(rand.NewPCG(seed, uint64(tier.disk))), epochs: map[keyspace.Key]uint64{}}
				m.run(400)
			})
		}
	}
}

func (m *model) run(steps int) {
	actions := map[string]func(){
		"begin": m.begin, "feed": m.feed, "commit": m.commit, "abort": m.abort, "read": m.read, "freshen": m.freshen,
		"drop": m.drop, "purge": m.purge, "role": m.setRole, "reassign": m.reassign, "reopen": m.reopen, "burst": m.burst,
	}
	deck := slices.Concat(slices.Sorted(maps.Keys(actions)), slices.Repeat([]string{"begin", "commit"}, 10), slices.Repeat([]string{"feed", "read", "freshen"}, 4))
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

func (m *model) remove(gone func(*modelled) bool) { m.objects = slices.DeleteFunc(m.objects, gone) }

func (m *model) check() error {
	var writers []*Writer
	for _, o := range m.writes {
		writers = append(writers, o.writer)
	}
	if err := audit(m.store, writers...); err != nil {
		return err
	}
	before := len(m.objects)
	if m.remove(func(o *modelled) bool { return !holds(m.store, o.meta.ID) }); m.roomy && len(m.objects) != before {
		return errors.New("an object was lost")
	}
	want := map[string]Usage{}
	for _, o := range m.objects {
		sum := want[o.role.String()]
		want[o.role.String()] = Usage{sum.Objects + 1, sum.Bytes + o.fed}
	}
	for role, got := range m.store.Usage() {
		if want := want[role.String()]; got.Objects != want.Objects || got.Bytes < want.Bytes || got.Bytes > want.Bytes+want.Objects*(blockSize+2*pageSize) {
			return fmt.Errorf("the usage as %s is %v, for bodies of %v", role, got, want)
		}
	}
	return nil
}

// stamp returns a version and an epoch that are now and then out of date.
func (m *model) stamp(key keyspace.Key) (version, epoch uint64) {
	m.clock++
	if m.random.IntN(6) == 0 {
		return 1 + m.random.Uint64N(m.clock), m.random.Uint64N(m.epochs[key] + 1)
	}
	return m.clock, m.epochs[key]
}

// admitted compares the store's answer to a new object with the model's, and applies it.
func (m *model) admitted(o *modelled, got error) bool {
	rival := func(held *modelled) bool {
		return held.meta.URL == o.meta.URL && (held.meta.ID == o.meta.ID || held.meta.Header.Get("Vary") != o.meta.Header.Get("Vary"))
	}
	var want error
	switch {
	case o.meta.Epoch < m.epochs[o.meta.ID.Key]:
		want = ErrPurged
	case slices.ContainsFunc(m.objects, func(held *modelled) bool { return rival(held) && held.meta.Version >= o.meta.Version }):
		want = ErrSuperseded
	case !m.roomy && errors.Is(got, ErrNoRoom):
		want = ErrNoRoom
	}
	if !errors.Is(got, want) {
		m.Fatalf("%s version %d: %v, want %v", o.meta.URL, o.meta.Version, got, want)
	} else if got != nil {
		return false
	}
	for _, held := range m.objects {
		if held.meta.ID == o.meta.ID && held.role >= Replica && o.role != Private {
			o.role = max(o.role, held.role)
		}
	}
	m.remove(rival)
	m.objects = append(m.objects, o)
	return true
}

func (m *model) anyRole() Role { return Role(m.random.IntN(int(roleCount))) }

func (m *model) begin() {
	if len(m.writes) == 4 {
		return
	}
	size := pick(m, []int64{0, 1, 300, 3000, firstBlockSize, 16 << 10, 16<<10 + 1, blockSize - 1, blockSize, blockSize + 1, 2 * blockSize, large})
	meta := newMeta(pick(m, []string{"a", "b", "c", "d", "e", "f"}), 0, pick(m, []int64{size, size, UnknownSize}))
	if field := pick(m, []string{"", "Accept", "Accept", "Accept", "Origin"}); field != "" {
		varying(meta, field, byte(m.random.IntN(3)))
	}
	meta.Version, meta.Epoch = m.stamp(meta.ID.Key)
	o := &modelled{meta: meta, role: m.anyRole(), size: size}
	var err error
	if o.writer, err = m.store.Begin(meta, o.role); m.admitted(o, err) {
		m.writes = append(m.writes, o)
	}
}

// burst stores enough small objects at once for a pack.
func (m *model) burst() {
	var metas []*Meta
	for _, i := range m.random.Perm(100)[:minPacked+m.random.IntN(8)] {
		m.clock++
		meta := newMeta(fmt.Sprint(i), m.clock, m.random.Int64N(2000))
		meta.Epoch = m.epochs[meta.ID.Key]
		metas = append(metas, meta)
	}
	role := m.anyRole()
	for i, w := range commitTogether(m, m.store, metas, func(meta *Meta) (Role, []byte) { return role, contentOf(meta, meta.Size) }) {
		var err error
		if w == nil {
			err = ErrNoRoom
		}
		m.admitted(&modelled{meta: metas[i], role: role, size: metas[i].Size, fed: metas[i].Size}, err)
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

// get returns some object from both, after comparing their heads.
func (m *model) get() (*modelled, *Object) {
	want := pick(m, m.objects)
	if want == nil {
		return nil, nil
	}
	got := m.store.Get(want.meta.ID)
	if got == nil || got.Version != want.meta.Version || got.Body != want.meta.Body || got.Epoch != want.meta.Epoch || got.Role() != want.role {
		m.Fatalf("got %+v, want %+v as %d", got, want.meta, want.role)
	}
	if _, complete := got.Progress(); complete != (want.writer == nil) {
		m.Fatalf("%s: complete is %v", got.URL, complete)
	}
	must(m, m.check()) // loading may have pushed others out
	if !slices.Contains(m.objects, want) {
		return nil, nil
	}
	return want, got
}

func (m *model) read() {
	if want, got := m.get(); want != nil && want.writer == nil {
		m.store.Touch(got)
		wantBody(m, got, want.size)
	}
}

func (m *model) freshen() {
	if want, got := m.get(); want != nil && want.writer == nil {
		next, meta := *want, *want.meta
		meta.Version, meta.Epoch = m.stamp(meta.ID.Key)
		next.meta, next.role, meta.Size = &meta, m.anyRole(), want.size
		_, err := m.store.Freshen(got, &meta, next.role)
		m.admitted(&next, err)
	}
}

func (m *model) drop() {
	if want, got := m.get(); want != nil {
		role := m.anyRole()
		if role == Home {
			m.store.Drop(got)
		} else {
			m.store.DropIn(got.ID, role)
		}
		m.remove(func(o *modelled) bool { return o == want && (role == Home || role == o.role) })
	}
}

func (m *model) purge() {
	if o := pick(m, m.objects); o != nil {
		key := o.meta.ID.Key
		version, _ := m.stamp(key)
		m.store.Purge(Purge{key, version})
		m.epochs[key] = max(m.epochs[key], version)
		m.remove(func(o *modelled) bool { return o.meta.ID.Key == key && o.meta.Epoch < m.epochs[key] })
	}
}

func (m *model) setRole() {
	if o := pick(m, m.objects); o != nil {
		o.role = m.anyRole()
		m.store.SetRole(o.meta.ID, func(Role) Role { return o.role })
	}
}

func (m *model) reassign() {
	from, to, half := m.anyRole(), m.anyRole(), m.random.Uint64N(2)
	change := func(prefix uint64, role Role) Role {
		if role == from && prefix%2 == half {
			return to
		}
		return role
	}
	m.store.Reassign(change)
	for _, o := range m.objects {
		o.role = change(o.meta.ID.Key.Prefix(), o.role)
	}
}

// reopen forgets purges and later changes of role, which the cluster brings back.
func (m *model) reopen() {
	if m.store.disk == nil {
		return
	}
	for len(m.writes) > 0 {
		m.abort()
	}
	m.store = reopen(m, m.store)
	m.remove(func(o *modelled) bool { return o.role == Transient && !holds(m.store, o.meta.ID) })
	clear(m.epochs)
	m.store.Reassign(func(uint64, Role) Role { return Local })
	for _, o := range m.objects {
		o.role = Local
	}
}
