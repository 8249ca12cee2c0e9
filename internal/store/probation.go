package store

// Most objects are never asked for again. Once saved, such a one leaves the
// memory as soon as probationBytes of newer ones have come, so that a crawl
// neither pushes out what is in use nor keeps the collector busy.
const probationBytes = 8 << 20

// probation is the objects that were saved last, oldest first. Store.mu guards it.
type probation struct {
	queue []newcomer
	bytes int64
}

type newcomer struct {
	prefix, serial uint64
	charge         int64
}

// putOnProbation follows the saving of an object.
func (m *memory) putOnProbation(o *Object) {
	p := &m.probation
	p.queue, p.bytes = append(p.queue, newcomer{o.ID.Key.Prefix(), o.serial, o.charge}), p.bytes+o.charge
	for ; p.bytes > probationBytes; p.queue = p.queue[1:] {
		oldest := p.queue[0]
		p.bytes -= oldest.charge
		for _, held := range m.variants[oldest.prefix] {
			if held.serial == oldest.serial && !held.used && !held.pinned {
				m.remove(held)
			}
		}
	}
}
