package blob

import (
	"bytes"
	"fmt"
	"os"
	"path/filepath"
	"testing"
)

func TestDamageNeverGivesAWrongByte(t *testing.T) {
	// A harm returns what becomes of a file, given its body's size. Nil removes it.
	type harm func(file []byte, size int) []byte
	flip := func(at func(size, length int) int) harm {
		return func(file []byte, size int) []byte {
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
		"label length": flip(func(size, _ int) int { return bodyOffset + size + 4*int(blocksIn(int64(size))) + 3 }),
		"label":        flip(func(_, length int) int { return length - 30 }),
		"trailer sum":  flip(func(_, length int) int { return length - 1 }),
		"emptied":      func(file []byte, _ int) []byte { return file[:0] },
		"cut in body":  func(file []byte, size int) []byte { return file[:size/2] },
		"cut by one":   func(file []byte, _ int) []byte { return file[:len(file)-1] },
		"grown by one": func(file []byte, _ int) []byte { return append(file, 0) },
		"zeroed":       func(file []byte, _ int) []byte { return make([]byte, len(file)) },
		"deleted":      func([]byte, int) []byte { return nil },
	}
	for name, harm := range harms {
		for _, size := range []int64{1000, large} {
			for _, when := range []string{"label in memory", "evicted", "restarted"} {
				t.Run(fmt.Sprint(name, "/", size, "/", when), func(t *testing.T) {
					t.Parallel()
					s := open(t, 1, 8<<20)
					o, other := put(t, s, "a", Primary, size), put(t, s, "b", Primary, size)
					path := pathOf(o)
					before := readFile(t, path)
					after := harm(bytes.Clone(before), int(size))
					if must(t, os.Remove(path)); after != nil {
						must(t, os.WriteFile(path, after, 0o600))
					}
					unharmed := false
					switch when {
					case "label in memory":
						unharmed = size < SmallBody || len(after) >= bodyOffset+large && bytes.Equal(before[bodyOffset:][:size], after[bodyOffset:][:size])
					case "evicted":
						s.mu.Lock()
						s.memory.remove(o)
						s.unlock()
					case "restarted":
						s = reopen(t, s)
					}

					if unharmed {
						wantBody(t, get(s, o.ID), size)
						return
					}
					if held := get(s, o.ID); held != nil {
						if got, err := readAll(held); err == nil || int64(len(got)) == size || !bytes.HasPrefix(contentOf(labelOf(o), size), got) {
							t.Fatalf("read %d bytes, %v", len(got), err)
						}
					}
					wantHeld(t, s, "b", o, other)
					wantBody(t, put(t, s, "a", Primary, size), size)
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
	old := put(t, s, "a", Primary, large)
	path := pathOf(old)
	content := readFile(t, path)
	_, err := tryPut(s, newLabel("a", 10), Primary, 10)
	must(t, err)
	s.Close()
	for _, left := range []string{path, path + partialSuffix, filepath.Join(filepath.Dir(path), "stray")} {
		must(t, os.WriteFile(left, content, 0o600))
	}
	s = reopen(t, s)
	must(t, audit(s))
	wantBody(t, get(s, old.ID), 10)
}
