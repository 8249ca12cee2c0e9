package pin

import (
	"errors"
	"io/fs"
	"log/slog"
	"os"
	"path/filepath"
	"slices"
	"strings"

	"github.com/fxamacker/cbor/v2"

	"github.com/pcache/pcache/internal/atomicfile"
	"github.com/pcache/pcache/internal/blob"
	"github.com/pcache/pcache/internal/keyspace"
	"github.com/pcache/pcache/internal/peer"
)

const unpinsName, recordSuffix = "unpins", ".pin"

// record is a pinned URL that this node holds. Its slices are never changed. The names are part of the disk format.
type record struct {
	URL  string
	Pins []peer.Pin
	// Bytes is the room that it counts for, and Blobs its entries and pieces.
	Bytes int64
	Blobs []blob.ID
	// Private says that its origin is, which must be known even once the copy has gone.
	Private bool
}

func (r record) equal(other record) bool {
	return r.Bytes == other.Bytes && r.Private == other.Private && slices.Equal(r.Pins, other.Pins) && slices.Equal(r.Blobs, other.Blobs)
}

// folder has a file for each record, so that pinning many URLs does not write them all each time.
type folder struct {
	path string
	log  *slog.Logger
}

// Saved is the pins of a node's folder.
type Saved struct {
	folder  folder
	records []record
	unpins  []peer.Unpin
}

// Blobs returns what must not be evicted, even by a store that opens with a smaller disk.
func (s *Saved) Blobs() (ids []blob.ID) {
	for _, r := range s.records {
		ids = append(ids, r.Blobs...)
	}
	return ids
}

// Load logs what it cannot read.
func Load(dir string, log *slog.Logger) *Saved {
	f := folder{filepath.Join(dir, "pins"), log}
	s := &Saved{folder: f}
	files, err := os.ReadDir(f.path)
	if err != nil && !errors.Is(err, fs.ErrNotExist) {
		f.log.Warn("cannot read the pins; their other holders will supply them", "error", err)
	}
	for _, file := range files {
		if r := (record{}); strings.HasSuffix(file.Name(), recordSuffix) && f.read(file.Name(), &r) {
			s.records = append(s.records, r)
		} else if file.Name() == unpinsName {
			f.read(unpinsName, &s.unpins)
		}
	}
	return s
}

func (f folder) read(name string, into any) bool {
	text, err := os.ReadFile(filepath.Join(f.path, name))
	if err == nil {
		err = decoding.Unmarshal(text, into)
	}
	if err != nil {
		f.log.Warn("ignoring a file of pins", "file", filepath.Join(f.path, name), "error", err)
	}
	return err == nil
}

// Strings are bytes, since a URL need not be UTF-8. The options are valid as written.
var (
	encoding, _ = cbor.EncOptions{String: cbor.StringToByteString}.EncMode()
	decoding, _ = cbor.DecOptions{ByteStringToString: cbor.ByteStringToStringAllowed, MaxArrayElements: 1 << 24}.DecMode()
)

// save deletes the file of a record that has no pins.
func (f folder) save(r record) error {
	name := keyspace.Of(r.URL).String() + recordSuffix
	if len(r.Pins) > 0 {
		return f.write(name, r)
	}
	if err := os.Remove(filepath.Join(f.path, name)); err != nil && !errors.Is(err, fs.ErrNotExist) {
		f.log.Warn("cannot delete a pin", "error", err)
	}
	return nil
}

func (f folder) saveUnpins(unpins []peer.Unpin) { _ = f.write(unpinsName, unpins) } // which logs it

func (f folder) write(name string, content any) error {
	text, _ := encoding.Marshal(content) // these types never fail
	err := os.MkdirAll(f.path, 0o700)
	if err == nil {
		err = atomicfile.Write(filepath.Join(f.path, name), text, true)
	}
	if err != nil {
		f.log.Warn("cannot save a pin", "error", err)
	}
	return err
}
