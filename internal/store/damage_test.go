package store

import (
	"bytes"
	"fmt"
	"os"
	"path/filepath"
	"testing"
)

func TestDamageNeverGivesAWrongByte(t *testing.T) {
	// A harm returns what becomes of a file, given its body's size and another object's file. Nil removes it.
	type harm func(file []byte, size int, other []byte) []byte
	flip := func(at func(size, length int) int) harm {
		return func(file []byte, size int, _ []byte) []byte {
			file[at(size, len(file))] ^= 1
			return file
		}
	}
	harms := map[string]harm{
		"magic":        flip(func(_, _ int) int { return 0 }),
		"body length":  flip(func(_, _ int) int { return bodyOffset - 1 }),
		"first byte":   flip(func(_, _ int) int { return bodyOffset }),
		"middle byte":  flip(func(size, _ int) int { return bodyOffset + size/2 }),
		"last byte":    flip(func(size, _ int) int { return bodyOffset + size - 1 }),
		"block sum":    flip(func(size, _ int) int { return bodyOffset + size }),
		"head length":  flip(func(size, _ int) int { return bodyOffset + size + 4*int(blocksIn(int64(size))) + 3 }),
		"head":         flip(func(_, length int) int { return length - 30 }),
		"trailer sum":  flip(func(_, length int) int { return length - 1 }),
		"emptied":      func(file []byte, _ int, _ []byte) []byte { return file[:0] },
		"cut in body":  func(file []byte, size int, _ []byte) []byte { return file[:size/2] },
		"cut by one":   func(file []byte, _ int, _ []byte) []byte { return file[:len(file)-1] },
		"grown by one": func(file []byte, _ int, _ []byte) []byte { return append(file, 0) },
		"zeroed":       func(file []byte, _ int, _ []byte) []byte { return make([]byte, len(file)) },
		"swapped":      func(_ []byte, _ int, other []byte) []byte { return other },
		"deleted":      func([]byte, int, []byte) []byte { return nil },
	}
	for name, harm := range harms {
		for _, size := range []int64{1000, large} {
			for _, when := range []string{"head in memory", "evicted", "restarted"} {
				t.Run(fmt.Sprint(name, "/", size, "/", when), func(t *testing.T) {
					t.Parallel()
					s := open(t, 1, 8<<20)
					o, other := put(t, s, "a", Home, size), put(t, s, "b", Home, size)
					path := pathOf(o)
					before, otherFile := readFile(t, path), readFile(t, pathOf(other))
					after := harm(bytes.Clone(before), int(size), otherFile)
					if must(t, os.Remove(path)); after != nil {
						must(t, os.WriteFile(path, after, 0o600))
					}
					unharmed := false
					switch when {
					case "head in memory":
						unharmed = size < smallBody || len(after) >= bodyOffset+large && bytes.Equal(before[bodyOffset:][:size], after[bodyOffset:][:size])
					case "evicted":
						s.mu.Lock()
						s.memory.remove(o)
						s.unlock()
					case "restarted":
						s = reopen(t, s)
					}

					if unharmed {
						wantBody(t, s.Get(o.ID), size)
						return
					}
					if held := s.Get(o.ID); held != nil {
						if got, err := readAll(held); err == nil || int64(len(got)) == size || !bytes.HasPrefix(contentOf(o.Meta, size), got) {
							t.Fatalf("read %d bytes, %v", len(got), err)
						}
					}
					wantHeld(t, s, "b", o, other)
					wantBody(t, put(t, s, "a", Home, size), size)
				})
			}
		}
	}
}

func readFile(t testing.TB, path string) []byte {
	t.Helper()
	content, err := os.ReadFile(path)
	must(t, err)
	return content
}

func TestStartClearsWhatACrashLeft(t *testing.T) {
	s := open(t, 1, 8<<20)
	old := put(t, s, "a", Home, large)
	path := pathOf(old)
	content := readFile(t, path)
	_, err := tryPut(s, newMeta("a", 2, 10), Home, 10)
	must(t, err)
	s.Close()
	for _, left := range []string{path, path + partialSuffix, filepath.Join(filepath.Dir(path), "stray")} {
		must(t, os.WriteFile(left, content, 0o600))
	}
	s = reopen(t, s)
	must(t, audit(s))
	wantBody(t, s.Get(old.ID), 10)
}

func TestCrashDoesNotMixTwoKindsOfVary(t *testing.T) {
	s := open(t, 1, 8<<20)
	old := put(t, s, "a", Home, 10)
	path := pathOf(old)
	content := readFile(t, path)
	_, err := tryPut(s, varying(newMeta("a", 2, 10), "Accept", 1), Home, 10)
	must(t, err)
	s.Close()
	must(t, os.WriteFile(path, content, 0o600))
	s = reopen(t, s)
	if held := s.Variants(old.ID.Key); len(held) != 1 || held[0].Version != 2 {
		t.Errorf("%d variants, want only the newer", len(held))
	}
	must(t, audit(s))
}

func TestPurgeBarsAFileThatItCouldNotRead(t *testing.T) {
	s := open(t, 1, 8<<20)
	o := put(t, s, "a", Home, 10)
	s = reopen(t, s)
	s.purges.add(Purge{o.ID.Key, 5}) // all that Purge can do while descriptors have run out
	if s.Get(o.ID) != nil {
		t.Error("the purged object is back")
	}
	must(t, audit(s))
}
