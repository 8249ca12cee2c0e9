package blob

import (
	"errors"
	"os"
	"path/filepath"
	"slices"
	"sync"
)

// A pack is one file for many small blobs. A blob that leaves is erased
// in place. Its room comes back when the pack is empty, or is rewritten.

// maxSparse is how many packs may be a third empty before the store rewrites
// one rather than evict. Eviction in the order of writing never gets that far.
const maxSparse = 4

// maxScattered is how many victims one write takes before each takes its pack along.
// Victims that are spread over all the packs would free nothing until a third of the disk had gone.
const maxScattered = (maxSparse + 2) * maxRows

type pack struct {
	serial uint64
	// changing is held by whoever erases in the file, rewrites it or removes it.
	changing sync.Mutex
	// space is what the file counts for, and live the part that is in the index. Store.mu guards them.
	space, live int64
	// slots is where its records entered the index.
	slots []slot
}

// rewritten returns the space that the pack would take with only its live records.
func (p *pack) rewritten() int64 { return spaceFor(tableOffset + p.live) }

// packs is the packs on the disk. Store.mu guards it.
type packs struct {
	bySerial map[uint64]*pack
	sparse   map[*pack]struct{}
	// slack is the space that they take beyond their live records.
	slack int64
}

// add counts a pack whose records are about to enter the index.
func (ps *packs) add(serial uint64, size int64, names []fileName) {
	p := &pack{serial: serial, space: spaceFor(size)}
	for _, name := range names {
		p.live += name.space()
	}
	ps.bySerial[serial] = p
	ps.slack += p.space - p.live
	ps.noteIfSparse(p)
}

func (ps *packs) noteIfSparse(p *pack) {
	if 3*p.rewritten() <= 2*p.space {
		ps.sparse[p] = struct{}{}
	}
}

func (d *disk) packPath(serial uint64) string {
	return filepath.Join(d.dir, packFolder, packName(serial))
}

// vacate follows a record's removal from the index.
func (d *disk) vacate(name fileName) {
	ps := &d.packs
	p := ps.bySerial[name.pack]
	p.live -= name.space()
	ps.slack += name.space()
	if p.live > 0 {
		ps.noteIfSparse(p)
		d.shrinkPack(p, p.space)
		return
	}
	delete(ps.bySerial, p.serial)
	delete(ps.sparse, p)
	d.shrinkPack(p, 0)
}

// evictPack forgets what is left in a pack. It needs s.mu.
func (s *Store) evictPack(p *pack, pinnedToo bool) {
	for _, at := range p.slots {
		if e := s.disk.index.at(at); e.pack == p.serial && (pinnedToo || !e.pinned) {
			s.memory.loseFile(s.disk.forget(at))
		}
	}
}

// reclaim queues one sparse pack to be rewritten. It reports false if there are too few to be worth it.
func (d *disk) reclaim() bool {
	if len(d.packs.sparse) <= maxSparse {
		return false
	}
	for p := range d.packs.sparse {
		delete(d.packs.sparse, p)
		d.shrinkPack(p, p.rewritten())
		break
	}
	return true
}

// shrinkPack queues a pack for shrinkFile, and counts it for the space that it will take then.
func (d *disk) shrinkPack(p *pack, space int64) {
	freed := p.space - space
	p.space, d.packs.slack = space, d.packs.slack-freed
	if queue := d.deletions.queue; freed > 0 || len(queue) == 0 || queue[len(queue)-1].pack != p {
		d.deletions.enqueue(deletion{path: d.packPath(p.serial), space: freed, pack: p})
	}
}

// shrinkFile rids a pack's file of the records that have left the index. Where it cannot, the whole file goes.
func (s *Store) shrinkFile(job deletion) error {
	job.pack.changing.Lock()
	defer job.pack.changing.Unlock()
	s.mu.Lock()
	empty := job.pack.live == 0
	s.mu.Unlock()
	if !empty && s.compact(job) == nil {
		return nil
	}
	if err := os.Remove(job.path); err != nil {
		return err // a folder that is read-only still serves
	}
	s.mu.Lock()
	defer s.unlock()
	s.evictPack(job.pack, true)
	return nil
}

func (s *Store) compact(job deletion) error {
	file, _, rows, err := openPack(job.path, os.O_RDWR, job.pack.serial)
	if err != nil {
		return err
	}
	defer file.Close()
	var live, dead []row
	s.mu.Lock()
	for _, r := range rows {
		if at := s.disk.index.find(r.group, r.serial); at != 0 && s.disk.index.at(at).pack == r.pack {
			live = append(live, r)
		} else {
			dead = append(dead, r)
		}
	}
	s.mu.Unlock()
	if job.space > 0 {
		return rewrite(file, job.path, live)
	}
	for _, r := range dead {
		zeros := make([]byte, max(r.length, rowSize))
		if _, err := file.WriteAt(zeros[:r.length], r.offset); err != nil {
			return err
		}
		if _, err := file.WriteAt(zeros[:rowSize], rowOffset(r.number)); err != nil {
			return err
		}
	}
	if len(dead) > 0 {
		s.disk.syncer.added(job.path)
	}
	return nil
}

// rewrite replaces a pack with one that has only these rows, and closes it.
func rewrite(old *os.File, path string, rows []row) error {
	names, records := make([]fileName, len(rows)), make([][]byte, len(rows))
	for i, r := range rows {
		var err error
		if records[i], err = r.read(old); err != nil {
			return err
		}
		names[i] = r.fileName
	}
	_ = old.Close() // Windows replaces no open file
	file, err := openFile(path+partialSuffix, os.O_WRONLY|os.O_CREATE|os.O_TRUNC)
	if err != nil {
		return err
	}
	_, err = file.Write(slices.Concat(slices.Insert(records, 0, encodeTable(names))...))
	// These blobs were durable already, and must stay so.
	if err = errors.Join(err, file.Sync(), file.Close()); err == nil {
		err = os.Rename(path+partialSuffix, path)
	}
	if err != nil {
		_ = os.Remove(path + partialSuffix) // or else the next start does
	}
	return err
}

func openPack(path string, flags int, serial uint64) (_ *os.File, size int64, rows []row, _ error) {
	file, err := openFile(path, flags)
	if err != nil {
		return nil, 0, nil, err
	}
	info, err := file.Stat()
	if err == nil {
		rows, err = decodeTable(file, info.Size(), serial)
	}
	if err != nil {
		return nil, 0, nil, errors.Join(err, file.Close())
	}
	return file, info.Size(), rows, nil
}
