package blob

import (
	"bytes"
	"encoding/binary"
	"hash/crc32"
	"path/filepath"
	"slices"
	"testing"
)

// goldenFiles were written by the first release. Package entry tests what they hold.
func goldenFiles(t testing.TB) []string {
	paths, err := filepath.Glob("../entry/testdata/version1/v1/*/*")
	if err != nil || len(paths) == 0 {
		t.Fatal(paths, err)
	}
	return paths
}

func TestRetentionOutlivesARestart(t *testing.T) {
	for _, retention := range []Retention{Spare, Primary, Exclusive} {
		s := open(t, 1, 1<<20)
		id := put(t, s, "a", retention, 10).ID
		if got := get(reopen(t, s), id).Retention(); got != retention {
			t.Errorf("retention %d comes back as %d", retention, got)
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

// reseal mends a file's last checksum, so that changes get past it to the rest of the decoder.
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
		if _, err := decodeFile(bytes.NewReader(file), int64(len(file))); err == nil && !bytes.Equal(file, sealed) {
			t.Fatal("a wrong checksum passed")
		}
		stored, err := decodeFile(bytes.NewReader(sealed), int64(len(sealed)))
		if err != nil {
			return
		}
		trailer, err := encodeTrailer(stored.length, stored.label, stored.sums)
		if must(t, err); !bytes.Equal(trailer, sealed[bodyOffset+stored.length:]) || int64(len(stored.sums)) != blocksIn(stored.length) {
			t.Errorf("%+v does not encode as it was", stored)
		}
	})
}
