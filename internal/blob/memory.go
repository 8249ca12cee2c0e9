package blob

import (
	"math"
	"slices"

	"github.com/hashicorp/golang-lru/v2/simplelru"
)

// memory is the blobs in RAM, bounded in bytes. Store.mu guards it.
type memory struct {
	capacity int64
	// used includes pinned, which is what readers keep from being evicted, beside the blobs being written.
	used, pinned int64
	// The slices of groups are never changed, so that they can be handed out.
	groups map[uint64][]*Blob
	// spare and primary order the blobs by last use, but for those being written. listed is their size.
	spare, primary *simplelru.LRU[ID, *Blob]
	listed         usage
	probation      probation
}

func newMemory(capacity int64) *memory {
	// The lists count blobs, so their own bound is out of reach. They fail only on a size below one.
	spare, _ := simplelru.NewLRU[ID, *Blob](math.MaxInt, nil)
	primary, _ := simplelru.NewLRU[ID, *Blob](math.MaxInt, nil)
	return &memory{capacity: capacity, groups: map[uint64][]*Blob{}, spare: spare, primary: primary}
}

func (m *memory) find(id ID) *Blob {
	for _, o := range m.groups[id.Group] {
		if o.ID == id {
			return o
		}
	}
	return nil
}

// insert makes a blob findable, before the older ones of its group.
func (m *memory) insert(o *Blob) {
	group := o.ID.Group
	m.groups[group] = append([]*Blob{o}, m.groups[group]...)
	m.used += o.charge
	o.dropped = false
	m.enlist(o)
}

// remove forgets a blob. One that is being written or read stays counted until that is done.
func (m *memory) remove(o *Blob) {
	if o.dropped {
		return
	}
	m.delist(o)
	o.dropped = true
	if !o.inUse() {
		m.used -= o.charge
	}
	group := o.ID.Group
	m.groups[group] = slices.DeleteFunc(slices.Clone(m.groups[group]), func(other *Blob) bool { return other == o })
	if len(m.groups[group]) == 0 {
		delete(m.groups, group)
	}
}

// loseFile follows the eviction of a file. A body that is here may stay.
func (m *memory) loseFile(name fileName) {
	for _, o := range m.groups[name.group] {
		if o.serial != name.serial {
			continue
		}
		if o.body.inFile() {
			m.remove(o)
			continue
		}
		o.serial = 0
	}
}

func (m *memory) list(o *Blob) *simplelru.LRU[ID, *Blob] {
	if o.Retention().spare() {
		return m.spare
	}
	return m.primary
}

// enlist makes a blob a candidate for eviction, the last one for now.
func (m *memory) enlist(o *Blob) {
	if !o.inUse() && !o.dropped {
		m.list(o).Add(o.ID, o)
		m.listed.add(o.Retention(), o.charge)
	}
}

func (m *memory) delist(o *Blob) {
	if !o.inUse() && !o.dropped {
		m.list(o).Remove(o.ID)
		m.listed.add(o.Retention(), -o.charge)
	}
}

func (o *Blob) inUse() bool { return o.writing || o.pins > 0 }

func (m *memory) beginWrite(o *Blob) { m.changeUse(o, true, 0) }
func (m *memory) endWrite(o *Blob)   { m.changeUse(o, false, 0) }

// changeUse sets whether a blob is being written, and adds to its pins.
func (m *memory) changeUse(o *Blob, writing bool, pins int) {
	count := func(sign int64) {
		if o.pins > 0 && !o.writing {
			m.pinned += sign * o.charge
		}
		if o.dropped && o.inUse() {
			m.used += sign * o.charge
		}
	}
	m.delist(o)
	count(-1)
	o.writing, o.pins = writing, o.pins+pins
	count(1)
	m.enlist(o)
}

// setRetention counts a change of retention as a use.
func (m *memory) setRetention(o *Blob, retention Retention) {
	m.delist(o)
	o.retention.Store(uint32(retention))
	m.enlist(o)
}

// charge counts n more bytes for a blob that is being written.
func (m *memory) charge(o *Blob, n int64) {
	o.charge += n
	m.used += n
}

// trim evicts until all fits. With a disk nothing is lost that way, so spare blobs get an equal share.
func (m *memory) trim(overDisk bool) {
	for m.used > m.capacity {
		victims := m.primary
		if overDisk && m.listed.spare > m.listed.primary || !overDisk && m.listed.spareGoesFirst(m.capacity) {
			victims = m.spare
		}
		_, victim, ok := victims.GetOldest()
		if !ok {
			return
		}
		m.remove(victim)
	}
}
