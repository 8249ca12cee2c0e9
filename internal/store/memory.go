package store

import (
	"math"
	"slices"

	"github.com/hashicorp/golang-lru/v2/simplelru"
)

// memory is the objects in RAM, bounded in bytes. Store.mu guards it.
type memory struct {
	capacity int64
	used     int64
	// variants is by key prefix, as the disk's index is. Its slices are never
	// changed, so that they can be handed out.
	variants map[uint64][]*Object
	// spare and only order by last use the objects that are not pinned.
	spare, only *simplelru.LRU[ID, *Object]
	pinned      map[*Object]struct{}
	// listed counts the objects in those lists, and unsaved the ones among them with no file.
	listed, unsaved tally
	probation       probation
}

func newMemory(capacity int64) *memory {
	// The lists count objects, so their own bound is out of reach. They fail only on a size below one.
	spare, _ := simplelru.NewLRU[ID, *Object](math.MaxInt, nil)
	only, _ := simplelru.NewLRU[ID, *Object](math.MaxInt, nil)
	return &memory{capacity: capacity, variants: map[uint64][]*Object{}, spare: spare, only: only, pinned: map[*Object]struct{}{}}
}

func (m *memory) find(id ID) *Object {
	for _, o := range m.variants[id.Key.Prefix()] {
		if o.ID == id {
			return o
		}
	}
	return nil
}

// insert makes an object findable, before the older variants of its URL.
func (m *memory) insert(o *Object) {
	prefix := o.ID.Key.Prefix()
	m.variants[prefix] = append([]*Object{o}, m.variants[prefix]...)
	m.used += o.charge
	o.dropped = false
	m.enlist(o)
}

// remove forgets an object. One that is pinned stays counted until its writer is done.
func (m *memory) remove(o *Object) {
	if o.dropped {
		return
	}
	m.delist(o)
	o.dropped = true
	if !o.pinned {
		m.used -= o.charge
	}
	prefix := o.ID.Key.Prefix()
	m.variants[prefix] = slices.DeleteFunc(slices.Clone(m.variants[prefix]), func(other *Object) bool { return other == o })
	if len(m.variants[prefix]) == 0 {
		delete(m.variants, prefix)
	}
}

// loseFile follows the eviction of a file. A body that is here may stay.
func (m *memory) loseFile(name fileName) {
	for _, o := range m.variants[name.prefix] {
		if o.serial != name.serial {
			continue
		}
		if o.body.inFile() {
			m.remove(o)
			continue
		}
		o.serial = 0
		m.unsaved.count(o.Role(), 1, o.charge)
	}
}

func (m *memory) list(o *Object) *simplelru.LRU[ID, *Object] {
	if o.Role().spare() {
		return m.spare
	}
	return m.only
}

// enlist makes an object a candidate for eviction, the last one for now.
func (m *memory) enlist(o *Object) {
	if !o.pinned && !o.dropped {
		m.list(o).Add(o.ID, o)
		m.count(o, 1)
	}
}

func (m *memory) delist(o *Object) {
	if !o.pinned && !o.dropped {
		m.list(o).Remove(o.ID)
		m.count(o, -1)
	}
}

func (m *memory) count(o *Object, sign int64) {
	if o.pinned || o.dropped {
		return
	}
	m.listed.count(o.Role(), sign, o.charge)
	if o.serial == 0 {
		m.unsaved.count(o.Role(), sign, o.charge)
	}
}

func (m *memory) pin(o *Object) {
	m.delist(o)
	o.pinned = true
	m.pinned[o] = struct{}{}
}

func (m *memory) unpin(o *Object) {
	o.pinned = false
	delete(m.pinned, o)
	if o.dropped {
		m.used -= o.charge
	}
	m.enlist(o)
}

// setRole counts a change of role as a use.
func (m *memory) setRole(o *Object, role Role) {
	m.delist(o)
	o.role.Store(uint32(role))
	m.enlist(o)
}

// charge counts n more bytes for a pinned object.
func (m *memory) charge(o *Object, n int64) {
	o.charge += n
	m.used += n
}

// trim evicts until all fits. Over a disk nothing is lost that way, so spare
// copies, which are what this node's clients ask for, get an equal share.
func (m *memory) trim(overDisk bool) {
	for m.used > m.capacity {
		spare, only := m.listed.bytes()
		victims := m.only
		if overDisk && spare > only || !overDisk && m.listed.spareGoesFirst(m.capacity) {
			victims = m.spare
		}
		_, victim, ok := victims.GetOldest()
		if !ok {
			return
		}
		m.remove(victim)
	}
}
