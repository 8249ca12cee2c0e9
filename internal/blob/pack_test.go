package blob

import (
	"bytes"
	"errors"
	"fmt"
	"math/rand/v2"
	"os"
	"path/filepath"
	"slices"
	"sync"
	"testing"
	"testing/synctest"
	"time"
)

func TestSmallBlobsShareAFileOnlyIfManyComeTogether(t *testing.T) {
	for count, files := range map[int]int{1: 1, minPacked - 1: minPacked - 1, minPacked: 1, maxRows: 1, maxRows + minPacked: 2} {
		synctest.Test(t, func(t *testing.T) {
			s := open(t, 64<<20, 1<<30)
			var ids []ID
			for _, name := range numbered("a", count) {
				meta := newLabel(name, 1000)
				w, err := create(s, meta, Primary)
				must(t, err)
				must(t, errors.Join(feed(w, contentOf(meta, 1000)), w.Commit()))
				ids = append(ids, meta.ID)
			}
			time.Sleep(gatherFor)
			synctest.Wait()
			if got := len(filesOf(s)); got != files {
				t.Errorf("%d blobs are in %d files, want %d", count, got, files)
			}
			s = reopen(t, s)
			for _, id := range ids {
				wantBody(t, get(s, id), 1000)
			}
			must(t, audit(s))
		})
	}
}

func TestWhatLeavesAPackIsErased(t *testing.T) {
	for name, remove := range map[string]func(*Store, *Blob){
		"erased":  func(_ *Store, o *Blob) { o.Erase()() }, // which must not need a wait
		"dropped": func(s *Store, o *Blob) { o.Drop(); quiesce(s) },
		"replaced": func(s *Store, _ *Blob) {
			next, _ := tryPut(s, newLabel("a3", 10), Primary, 10)
			next.Drop()
			quiesce(s)
		},
	} {
		t.Run(name, func(t *testing.T) {
			s := open(t, 64<<20, 1<<30)
			all := putTogether(t, s, 1000, numbered("a", minPacked)...)
			gone := all[3]
			path := pathOf(gone)
			remove(s, gone)
			if file := readFile(t, path); bytes.Contains(file, contentOf(labelOf(gone), 1000)) || bytes.Contains(file, []byte(`"a3"`)) {
				t.Error("the pack still has the blob")
			}
			s = reopen(t, s)
			wantHeld(t, s, "0124567", all...)
			for _, o := range slices.Delete(all, 3, 4) {
				wantBody(t, get(s, o.ID), 1000)
				get(s, o.ID).Drop()
			}
			if quiesce(s); len(filesOf(s)) > 0 {
				t.Error("the empty pack is still there")
			}
		})
	}
}

// One blob of each pack stays in use. Were the holes around those not won back, they would fill the disk.
func TestSparsePacksAreRewrittenUnderReaders(t *testing.T) {
	const capacity, size = 4 << 20, 4000
	s := open(t, 1, capacity)
	var kept []*Blob
	var readers sync.WaitGroup
	for round := range 200 {
		blobs := putTogether(t, s, size, numbered(fmt.Sprint(round, "-"), 10)...)
		kept = append(kept, blobs[5])
		for _, o := range kept {
			o.Touch()
		}
		var total int64
		for _, space := range filesOf(s) {
			total += space
		}
		if total > capacity {
			t.Fatalf("the files take %d bytes", total)
		}
		readers.Wait()
		some := kept[len(kept)/3:][:min(len(kept)/2, 20)]
		readers.Go(func() {
			for _, o := range some {
				s.mu.Lock()
				if held := s.memory.find(o.ID); held != nil {
					s.memory.remove(held)
				}
				s.unlock()
				if get(s, o.ID) == nil {
					t.Errorf("%s was lost", labelOf(o).Name)
				}
			}
		})
	}
	readers.Wait()
	must(t, audit(s))
	s = reopen(t, s)
	for _, o := range kept {
		wantBody(t, get(s, o.ID), size)
	}
}

func TestVictimsSpreadOverThePacksDoNotEmptyTheDisk(t *testing.T) {
	const capacity, size, more = 16 << 20, 100, 200 << 10
	s := open(t, 64<<20, capacity)
	var all []*Blob
	for round := 0; s.disk.used() < capacity-more; round++ {
		all = append(all, putTogether(t, s, size, numbered(fmt.Sprint(round, "-"), maxRows)...)...)
	}
	for _, i := range rand.New(rand.NewPCG(1, 2)).Perm(len(all)) {
		all[i].Touch()
	}
	put(t, s, "more", Primary, more)
	if lost := len(all) - len(s.disk.index.byGroup); lost <= 0 || lost > len(all)/8 {
		t.Errorf("one write evicted %d of %d blobs", lost, len(all))
	}
	must(t, audit(s))
}

func TestAPackThatCannotBeCompactedLeavesTheIndexToo(t *testing.T) {
	s := open(t, 64<<20, 1<<30)
	all := putTogether(t, s, 1000, numbered("a", minPacked)...)
	must(t, os.Truncate(pathOf(all[0]), 0))
	all[0].Drop()
	must(t, audit(s))
	if files := filesOf(s); len(files) > 0 {
		t.Errorf("left %v", files)
	}
	wantBody(t, get(s, all[1].ID), 1000) // from the memory
}

func TestDamageToAPackCostsOnlyWhatItTouches(t *testing.T) {
	const size = 40
	s := open(t, 64<<20, 1<<30)
	all := putTogether(t, s, size, numbered("a", minPacked)...)
	path := pathOf(all[0])
	s.Close()
	whole := readFile(t, path)
	survivors := func(file []byte) (count int) {
		must(t, os.WriteFile(path, file, 0o600))
		s = reopen(t, s)
		defer s.Close()
		for _, o := range all {
			if held := get(s, o.ID); held != nil {
				wantBody(t, held, size)
				count++
			}
		}
		return count
	}
	for at := tableOffset; at < len(whole); at += 29 {
		file := slices.Clone(whole)
		file[at] ^= 1
		if got := survivors(file); got < len(all)-2 { // a row that grows overlaps the next
			t.Errorf("a flip at %d leaves %d blobs", at, got)
		}
	}
	for length, want := range map[int]int{0: 0, tableOffset: 0, len(whole) - 1: len(all) - 1, len(whole): len(all)} {
		if got := survivors(whole[:length]); got != want {
			t.Errorf("a cut at %d leaves %d blobs, want %d", length, got, want)
		}
	}
}

func FuzzPackTable(f *testing.F) {
	paths, err := filepath.Glob("../entry/testdata/version1-packed/v1/packs/*")
	if err != nil || len(paths) != 1 {
		f.Fatal(paths, err)
	}
	f.Add(readFile(f, paths[0])[:2000])
	f.Add(encodeTable(nil))
	f.Fuzz(func(t *testing.T, file []byte) {
		rows, _ := decodeTable(bytes.NewReader(file), int64(len(file)), 1)
		end := int64(tableOffset)
		for _, r := range rows {
			if r.offset < max(end, rowOffset(r.number+1)) || r.end() > int64(len(file)) || r.serial == 0 || r.pack != 1 {
				t.Fatalf("%+v follows %d in %d bytes", r, end, len(file))
			}
			end = r.end()
		}
	})
}
