package blob

import "iter"

// indexEntry is one file, or one record of a pack. It holds no pointer and its name follows from it, so
// that an index of millions stays small and costs the collector nothing.
type indexEntry struct {
	fileName
	retention Retention
	pinned    bool
	tag       Tag
	// newer and older link a list by last use, and sibling the entries with the same group.
	newer, older, sibling slot
}

// slot numbers an entry. Zero is none.
type slot int32

const (
	// The first slots are the heads of the circular lists.
	spareList slot = iota + 1
	pinnedList
	primaryList

	slabSize = 1024
)

// index is the files on disk, in order of last use. Store.mu guards it.
type index struct {
	slabs   []*[slabSize]indexEntry
	slots   slot // how many have been handed out
	free    slot // linked by sibling
	byGroup map[uint64]slot
	usage   usage
	// pins counts the reasons to keep each ID, whether or not it is here. pinned is the space of those files, which usage leaves out.
	pins   map[ID]int
	pinned int64
}

func newIndex() *index {
	x := &index{byGroup: map[uint64]slot{}, pins: map[ID]int{}}
	for range primaryList + 1 {
		s := x.allocate()
		x.at(s).newer, x.at(s).older = s, s
	}
	return x
}

func (x *index) at(s slot) *indexEntry { return &x.slabs[s/slabSize][s%slabSize] }

func (x *index) allocate() slot {
	if s := x.free; s != 0 {
		x.free = x.at(s).sibling
		return s
	}
	if x.slots%slabSize == 0 {
		x.slabs = append(x.slabs, new([slabSize]indexEntry))
	}
	x.slots++
	return x.slots - 1
}

// siblings yields the entries of a group.
func (x *index) siblings(group uint64) iter.Seq[slot] {
	return func(yield func(slot) bool) {
		for s := x.byGroup[group]; s != 0 && yield(s); {
			s = x.at(s).sibling
		}
	}
}

// all yields every entry, in no order.
func (x *index) all(yield func(slot) bool) {
	for s := primaryList + 1; s < x.slots; s++ {
		if x.at(s).serial != 0 && !yield(s) {
			return
		}
	}
}

// find returns the entry of a file, or zero if it is gone.
func (x *index) find(group, serial uint64) slot {
	for s := range x.siblings(group) {
		if x.at(s).serial == serial {
			return s
		}
	}
	return 0
}

// add enters a file as the most recently used.
func (x *index) add(name fileName, retention Retention) slot {
	s := x.allocate()
	*x.at(s) = indexEntry{fileName: name, retention: retention, pinned: x.pins[ID{name.group, name.member}] > 0, sibling: x.byGroup[name.group]}
	x.byGroup[name.group] = s
	x.link(s)
	return s
}

// remove forgets a file, and returns its name.
func (x *index) remove(s slot) fileName {
	e := x.at(s)
	name := e.fileName
	x.unlink(s)
	for other := range x.siblings(e.group) {
		if x.at(other).sibling == s {
			x.at(other).sibling = e.sibling
		}
	}
	if x.byGroup[e.group] == s {
		if x.byGroup[e.group] = e.sibling; e.sibling == 0 {
			delete(x.byGroup, e.group)
		}
	}
	*e, x.free = indexEntry{sibling: x.free}, s
	return name
}

func (x *index) link(s slot) {
	e, list := x.at(s), primaryList
	if e.pinned {
		list = pinnedList
	} else if e.retention.spare() {
		list = spareList
	}
	head := x.at(list)
	e.newer, e.older = list, head.older
	x.at(head.older).newer, head.older = s, s
	x.count(e, e.space())
}

func (x *index) unlink(s slot) {
	e := x.at(s)
	x.at(e.newer).older, x.at(e.older).newer = e.older, e.newer
	x.count(e, -e.space())
}

func (x *index) count(e *indexEntry, bytes int64) {
	if e.pinned {
		x.pinned += bytes
	} else {
		x.usage.add(e.retention, bytes)
	}
}

// use makes a file the most recently used, in this retention.
func (x *index) use(s slot, retention Retention) {
	x.unlink(s)
	x.at(s).retention = retention
	x.link(s)
}

// victim returns the file to evict from a disk of this capacity, or zero if there is none.
func (x *index) victim(capacity int64) slot {
	list := primaryList
	if x.usage.spareGoesFirst(capacity) {
		list = spareList
	}
	if oldest := x.at(list).newer; oldest != list {
		return oldest
	}
	return 0
}
