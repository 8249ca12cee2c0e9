package blob

import (
	"cmp"
	"errors"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"time"
)

// scan indexes the folder's files, and deletes what a crash left. A folder that cannot be read is an empty one.
func (d *disk) scan() {
	var names []fileName
	for shard := range uint64(shards) {
		folder := fileName{group: shard}.shard()
		d.scanFolder(folder, func(text string) bool {
			name, ok := parseFileName(text)
			if ok = ok && name.shard() == folder; ok {
				names = append(names, name)
			}
			return ok
		})
	}
	d.scanFolder(packFolder, func(text string) bool {
		packed, ok := d.scanPack(text)
		names = append(names, packed...)
		return ok
	})
	// The order of use is not kept, so the order of writing stands in for it.
	slices.SortFunc(names, func(a, b fileName) int { return cmp.Compare(a.serial, b.serial) })
	d.serial.Store(uint64(time.Now().UnixMicro()))
	for _, name := range names {
		d.forgetSame(name)
		d.add(name, name.retention(), 0)
		d.serial.Store(max(d.serial.Load(), name.serial, name.pack))
	}
}

// scanFolder deletes each file that keep does not want.
func (d *disk) scanFolder(name string, keep func(file string) bool) {
	const batch = 4096
	folder, err := os.Open(filepath.Join(d.dir, name))
	if err == nil {
		defer folder.Close()
	}
	for err == nil {
		var texts []string
		texts, err = folder.Readdirnames(batch)
		for _, text := range texts {
			if !keep(text) {
				d.deleteStray(filepath.Join(folder.Name(), text))
			}
		}
	}
	if !errors.Is(err, io.EOF) && !errors.Is(err, fs.ErrNotExist) {
		d.log.Warn("cannot read stored objects", "error", err)
	}
}

// scanPack counts a pack, and returns its records.
func (d *disk) scanPack(text string) (names []fileName, keep bool) {
	serial, ok := parsePackName(text)
	if !ok {
		return nil, false
	}
	file, size, rows, err := openPack(d.packPath(serial), os.O_RDONLY, serial)
	if err != nil {
		d.log.Warn("dropping stored objects", "file", d.packPath(serial), "error", err)
		return nil, false
	}
	defer file.Close()
	for _, r := range rows {
		names = append(names, r.fileName)
	}
	if len(names) > 0 {
		d.packs.add(serial, size, names)
	}
	return names, len(names) > 0
}
