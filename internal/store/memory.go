package store

import (
	"math"
	"slices"

	"github.com/hashicorp/golang-lru/v2/simplelru"

	"github.com/pcache/pcache/internal/keyspace"
)

// spareDivisor sets the share of a full store that spare copies keep. Beyond
// it they give way to the cluster's only copies, so that capacity adds up.
const spareDivisor = 16

// Usage is what is held in one role.
type Usage struct{ Objects, Bytes int64 }

// memory is the objects in RAM, bounded in bytes. Store.mu guards it.
type memory struct {
	capacity int64
	used     int64
	// variants holds slices that are never changed, so that Get can hand them out.
	variants map[keyspace.Key][]*Object
	// spare and only order the settled objects by last use.
	spare, only *simplelru.LRU[ID, *Object]
	spareBytes  int64
}

func newMemory(capacity int64) *memory {
	// The lists count objects, so their own bound is out of reach. They fail only on a size below one.
	spare, _ := simplelru.NewLRU[ID, *Object](math.MaxInt, nil)
	only, _ := simplelru.NewLRU[ID, *Object](math.MaxInt, nil)
	return &memory{capacity: capacity, variants: map[keyspace.Key][]*Object{}, spare: spare, only: only}
}

func (m *memory) find(id ID) *Object {
	for _, o := range m.variants[id.Key] {
		if o.ID == id {
			return o
		}
	}
	return nil
}

// insert makes an object findable, before the older variants of its URL.
func (m *memory) insert(o *Object) {
	m.variants[o.ID.Key] = append([]*Object{o}, m.variants[o.ID.Key]...)
	m.enlist(o)
}

// remove forgets an object. One that is being written stays counted until its writer is done.
func (m *memory) remove(o *Object) {
	if o.dropped {
		return
	}
	m.delist(o)
	o.dropped = true
	if !o.pinned {
		m.used -= o.charge
	}
	rest := slices.DeleteFunc(slices.Clone(m.variants[o.ID.Key]), func(other *Object) bool { return other == o })
	if len(rest) == 0 {
		delete(m.variants, o.ID.Key)
	} else {
		m.variants[o.ID.Key] = rest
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
	if o.pinned || o.dropped {
		return
	}
	m.list(o).Add(o.ID, o)
	if o.Role().spare() {
		m.spareBytes += o.charge
	}
}

func (m *memory) delist(o *Object) {
	if !o.pinned && !o.dropped && m.list(o).Remove(o.ID) && o.Role().spare() {
		m.spareBytes -= o.charge
	}
}

func (m *memory) setRole(o *Object, role Role) {
	if o.Role().spare() == role.spare() {
		o.role.Store(uint32(role))
		return
	}
	m.delist(o)
	o.role.Store(uint32(role))
	m.enlist(o)
}

// charge counts n more bytes for an object, and evicts others to fit them.
func (m *memory) charge(o *Object, n int64) {
	o.charge += n
	m.used += n
	for m.used > m.capacity {
		victims := m.only
		if m.spareBytes > m.capacity/spareDivisor || m.only.Len() == 0 {
			victims = m.spare
		}
		_, victim, ok := victims.GetOldest()
		if !ok {
			return
		}
		m.remove(victim)
	}
}
