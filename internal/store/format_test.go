package store

import (
	"bytes"
	"encoding/binary"
	"hash/crc32"
	"net/http"
	"os"
	"path/filepath"
	"reflect"
	"slices"
	"strings"
	"testing"
	"time"
)

// golden is what testdata/version1 holds. That folder is never written again:
// every later release must open it.
func golden() (objects []*modelled) {
	add := func(meta *Meta, role Role) {
		meta.Body = BodyID{byte(1 + len(objects))}
		objects = append(objects, &modelled{meta: meta, role: role, size: meta.Size})
	}
	full := newMeta("full?q=%2F", 1700000000123, 1000)
	full.Epoch, full.Refetch, full.Refetchable = 7, http.Header{"Accept-Encoding": {"gzip"}}, true
	full.Header["X-Bytes"] = []string{"caf\xe9", "second"}
	add(full, Home)
	add(newMeta("empty", 1, 0), Sole)
	add(newMeta("blocks", 2, blockSize+10), Private)
	add(varying(newMeta("varies", 3, 20), "Accept", 1), Local)
	add(varying(newMeta("varies", 4, 30), "Accept", 2), Local)
	return objects
}

func goldenBody(o *modelled) []byte {
	return []byte(strings.Repeat(o.meta.URL+"\n", int(o.size)))[:o.size]
}

func goldenFiles(t testing.TB) []string {
	paths, err := filepath.Glob("testdata/version1/v1/*/*")
	if err != nil || len(paths) != len(golden()) {
		t.Fatal(paths, err)
	}
	return paths
}

// goldenPacked is what testdata/version1-packed holds, beside one record that was erased.
func goldenPacked() []*modelled {
	objects := golden()
	for _, name := range numbered("more", 3) {
		meta := newMeta(name, 1, 100)
		meta.Body = BodyID{byte(1 + len(objects))}
		objects = append(objects, &modelled{meta: meta, role: Home, size: meta.Size})
	}
	return objects
}

func TestVersion1FoldersOpen(t *testing.T) {
	wantGolden(t, "testdata/version1", golden())
	wantGolden(t, "testdata/version1-packed", goldenPacked())
}

func wantGolden(t *testing.T, folder string, objects []*modelled) {
	dir := t.TempDir()
	must(t, os.CopyFS(dir, os.DirFS(folder)))
	s := openIn(t, dir, 1<<20, 1<<20)
	if urls := len(s.disk.index.byPrefix); urls != len(objects)-1 { // two share one
		t.Errorf("%s has %d URLs", folder, urls)
	}
	for _, want := range objects {
		o := s.Get(want.meta.ID)
		if o == nil {
			t.Fatalf("%s is missing", want.meta.URL)
		}
		if body, err := readAll(o); err != nil || !bytes.Equal(body, goldenBody(want)) || !reflect.DeepEqual(o.Meta, want.meta) || o.Role() != want.role {
			t.Errorf("got %+v as %d with %d bytes and %v, want %+v", o.Meta, o.Role(), len(body), err, want.meta)
		}
	}
	must(t, audit(s))
}

func TestRolesAfterARestart(t *testing.T) {
	for role, want := range map[Role]Role{Local: Local, Replica: Local, Private: Private, Sole: Sole, Home: Home} {
		s := open(t, 1, 1<<20)
		id := put(t, s, "a", role, 10).ID
		if got := reopen(t, s).Get(id).Role(); got != want {
			t.Errorf("role %d comes back as %d, want %d", role, got, want)
		}
	}
}

func FuzzFileName(f *testing.F) {
	for _, path := range goldenFiles(f) {
		f.Add(filepath.Base(path))
		f.Add(filepath.Base(path) + partialSuffix)
	}
	for _, seed := range []string{"", "----", "0000000000000000-0-0-0-l", "0000000000000000-0-1-100000000-h", "000000000000000A-0-1-1-h"} {
		f.Add(seed)
	}
	f.Fuzz(func(t *testing.T, text string) {
		name, ok := parseFileName(text)
		if ok && (name.String() != text || name.serial == 0 || name.space() <= 0 || !filepath.IsLocal(filepath.Join(name.shard(), text))) {
			t.Errorf("%q gives %+v", text, name)
		}
	})
}

// reseal mends a file's last checksum, so that changes get past it to the head's decoder.
func reseal(file []byte) []byte {
	if len(file) < bodyOffset+4 {
		return file
	}
	length, end := binary.BigEndian.Uint64(file[len(magic):]), len(file)-4
	if length > uint64(end-bodyOffset) {
		return file
	}
	return binary.BigEndian.AppendUint32(slices.Clone(file[:end]), crc32.Update(checksum(file[:bodyOffset]), castagnoli, file[bodyOffset+length:end]))
}

func FuzzFileContent(f *testing.F) {
	for _, path := range goldenFiles(f) {
		if content := readFile(f, path); len(content) < blockSize {
			f.Add(content)
		}
	}
	f.Add(encodePreamble(-1))
	f.Add(append(encodePreamble(0), 0xff, 0xff, 0xff, 0xff))
	f.Fuzz(func(t *testing.T, file []byte) {
		sealed := reseal(file)
		if _, _, err := decodeFile(bytes.NewReader(file), int64(len(file))); err == nil && !bytes.Equal(file, sealed) {
			t.Fatal("a wrong checksum passed")
		}
		meta, sums, err := decodeFile(bytes.NewReader(sealed), int64(len(sealed)))
		if err != nil {
			return
		}
		trailer, err := encodeTrailer((&Object{Meta: meta, body: &body{}}).Record(time.Unix(0, 0)), sums)
		must(t, err)
		written := slices.Concat(sealed[:bodyOffset+meta.Size], trailer)
		again, sumsAgain, err := decodeFile(bytes.NewReader(written), int64(len(written)))
		must(t, err)
		if len(meta.Refetch) == 0 {
			meta.Refetch = nil // an empty one is not written
		}
		if !reflect.DeepEqual(meta, again) || !slices.Equal(sums, sumsAgain) || int64(len(sums)) != blocksIn(meta.Size) {
			t.Errorf("%+v comes back as %+v", meta, again)
		}
	})
}
