package doctor

import (
	"cmp"
	"context"
	"errors"
	"io/fs"
	"os"
	"path/filepath"

	"github.com/dustin/go-humanize"

	"github.com/pcache/pcache/internal/diskfree"
)

func (e *exam) checkFolder(ctx context.Context) []Finding {
	dir := e.Node.Dir
	existing, info, err := nearest(dir)
	if err == nil && !info.IsDir() {
		return []Finding{fail("%s is a file, not a folder", existing).mend("move it away, or choose another folder with --dir")}
	}
	if err == nil {
		err = tryWriting(existing)
	}
	if err != nil {
		return []Finding{fail("cannot write to %s: %v", existing, cause(err)).
			mend("run the doctor as the node's user; if this is that user, make the folder writable, or choose another with --dir")}
	}

	var findings []Finding
	switch {
	case existing != dir:
		findings = append(findings, ok("%s will be made at the first start", dir))
	case e.running != nil:
		findings = append(findings, ok("%s is writable, and held by this node", dir))
	case e.locked:
		findings = append(findings, fail("%s is locked by a node that does not answer at %s", dir, e.Node.Admin).
			mend("if that is the node you mean, name its admin port with --admin; or else give each node its own --dir"))
	default:
		findings = append(findings, ok("%s is writable, and not in use", dir))
	}
	if existing == dir && hasModes {
		findings = append(findings, checkPrivacy(dir, info)...)
	}
	return append(findings, e.checkSpace(ctx, existing).of("disk space"))
}

// nearest returns path, or else the closest of its parents that exists.
func nearest(path string) (string, fs.FileInfo, error) {
	for {
		info, err := os.Stat(path)
		if err == nil || errors.Is(err, fs.ErrPermission) || filepath.Dir(path) == path {
			return path, info, err
		}
		if _, linkErr := os.Lstat(path); linkErr == nil {
			return path, nil, err // a dangling symbolic link
		}
		path = filepath.Dir(path)
	}
}

func tryWriting(dir string) error {
	file, err := os.CreateTemp(dir, ".pcached-doctor-")
	if err != nil {
		return err
	}
	_, err = file.WriteString("a full disk may still take an empty file\n")
	return cmp.Or(err, file.Close(), os.Remove(file.Name()))
}

// checkPrivacy checks the owners and permissions of the folder and of its direct entries.
func checkPrivacy(dir string, info fs.FileInfo) (findings []Finding) {
	switch mode := info.Mode().Perm(); {
	case mode&0o002 != 0:
		findings = append(findings, fail("every user may write to it (mode %04o), and so replace the node's keys", mode).mend("chmod 700 %s", dir))
	case mode&0o077 != 0:
		findings = append(findings, warn("other users may look into it (mode %04o)", mode).mend("chmod 700 %s", dir))
	}
	owner := ownerOf(info)
	if owner == "root" { // root often owns a volume or a shared folder, whoever runs the node
		return findings
	}
	entries, _ := os.ReadDir(dir) // if it cannot be listed, no entry is checked
	for _, entry := range entries {
		if inner, err := entry.Info(); err == nil && ownerOf(inner) != owner && entry.Name() != "lost+found" {
			return append(findings, fail("it belongs to %s, but %s in it to %s", owner, entry.Name(), ownerOf(inner)).mend("chown -R %s %s", owner, dir))
		}
	}
	return findings
}

func (e *exam) checkSpace(ctx context.Context, existing string) Finding {
	want := e.Node.Disk
	if want == 0 {
		return ok("none is needed, as --disk is 0")
	}
	free, err := diskfree.Bytes(existing)
	if err != nil {
		return warn("cannot be measured: %v", err).mend("make sure that %s has room for %s", existing, size(want))
	}
	if free >= want {
		return ok("%s is free, for a --disk of %s", size(free), size(want))
	}
	held, complete := e.storedBytes(ctx, want-free)
	switch {
	case free+held >= want:
		return ok("%s is free, and the store holds the rest of a --disk of %s", size(free), size(want))
	case !complete:
		return warn("%s is free, and the store was not measured in time", size(free)).mend("raise --timeout")
	}
	return fail("%s is free and the store holds %s, but --disk is %s", size(free), size(held), size(want)).
		mend("set --disk below %s, free some space, or move --dir to a larger disk", size(free+held))
}

// storedBytes measures the store's files, and stops once it has found enough.
func (e *exam) storedBytes(ctx context.Context, enough int64) (total int64, complete bool) {
	ctx, cancel := context.WithTimeout(ctx, e.Timeout)
	defer cancel()
	err := filepath.WalkDir(filepath.Join(e.Node.Dir, "objects"), func(_ string, entry fs.DirEntry, err error) error {
		if err == nil && !entry.IsDir() {
			if info, err := entry.Info(); err == nil { // a running node removes files
				total += info.Size()
			}
		}
		if total >= enough {
			return fs.SkipAll
		}
		return ctx.Err()
	})
	return total, err == nil
}

func size(bytes int64) string { return humanize.IBytes(uint64(bytes)) }
