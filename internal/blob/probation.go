package blob

// Most blobs are never asked for again. Once saved, such a one leaves the
// memory as soon as probationBytes of newer ones have come, so that a crawl
// neither pushes out what is in use nor keeps the collector busy.
const probationBytes = 8 << 20

// probation is the blobs that were saved last, oldest first. Store.mu guards it.
type probation struct {
	queue []newcomer
	bytes int64
}

type newcomer struct {
	group, serial uint64
	charge        int64
}

// putOnProbation follows the saving of a blob.
func (m *memory) putOnProbation(o *Blob) {
	p := &m.probation
	p.queue, p.bytes = append(p.queue, newcomer{o.ID.Group, o.serial, o.charge}), p.bytes+o.charge
	for ; p.bytes > probationBytes; p.queue = p.queue[1:] {
		oldest := p.queue[0]
		p.bytes -= oldest.charge
		for _, held := range m.groups[oldest.group] {
			if held.serial == oldest.serial && !held.used && !held.writing {
				m.remove(held)
			}
		}
	}
}
