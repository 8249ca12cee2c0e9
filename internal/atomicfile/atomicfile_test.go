package atomicfile

import (
	"os"
	"path/filepath"
	"runtime"
	"testing"
)

func TestWriteReplacesTheFileAndALeftover(t *testing.T) {
	path := filepath.Join(t.TempDir(), "key")
	for content, durable := range map[string]bool{"the longer one": true, "short": false} {
		if err := os.WriteFile(path+".tmp", []byte("left by a crash, and readable by all"), 0o644); err != nil {
			t.Fatal(err)
		}
		if err := Write(path, []byte(content), durable); err != nil {
			t.Fatal(err)
		}
		if got, err := os.ReadFile(path); string(got) != content {
			t.Fatalf("read %q, %v", got, err)
		}
		if info, err := os.Stat(path); err != nil || runtime.GOOS != "windows" && info.Mode().Perm() != 0o600 {
			t.Errorf("stat: %v, %v", info, err)
		}
	}
}

func TestAFailedWriteLeavesNothingBehind(t *testing.T) {
	dir := t.TempDir()
	path := filepath.Join(dir, "folder")
	if err := os.MkdirAll(filepath.Join(path, "inside"), 0o700); err != nil {
		t.Fatal(err)
	}
	err := Write(path, []byte("x"), true)
	if entries, _ := os.ReadDir(dir); err == nil || len(entries) != 1 {
		t.Errorf("got %v, and left %v", err, entries)
	}
}
