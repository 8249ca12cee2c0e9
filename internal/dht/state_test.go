package dht

import (
	"os"
	"path/filepath"
	"runtime"
	"strings"
	"testing"
)

func TestIdentityPersists(t *testing.T) {
	dir := filepath.Join(t.TempDir(), "new")
	first, second := prepare(t, Config{Dir: dir}), prepare(t, Config{Dir: dir})
	if first.id != second.id || !first.born.Equal(second.born) {
		t.Error("the identity changed")
	}
	info, err := os.Stat(filepath.Join(dir, identityName))
	check(t, err)
	if runtime.GOOS != "windows" && info.Mode().Perm() != 0o600 {
		t.Errorf("mode %v", info.Mode())
	}
}

func TestDamagedFiles(t *testing.T) {
	for _, damage := range []string{"", "\x00junk", `{"version":2}`, `{"version":1,"seed":"AA==","peers":[{}]}`} {
		var log journal
		cfg := Config{Dir: t.TempDir(), Log: log.logger()}
		for _, name := range []string{identityName, peersName} {
			check(t, os.WriteFile(filepath.Join(cfg.Dir, name), []byte(damage), 0o600))
		}
		first := prepare(t, cfg)
		if n := log.count("WARN"); n != 2 {
			t.Errorf("%q: %d warnings", damage, n)
		}
		aside, err := os.ReadFile(filepath.Join(cfg.Dir, identityName+damagedSuffix))
		if err != nil || string(aside) != damage {
			t.Errorf("%q: set aside %q, %v", damage, aside, err)
		}
		if prepare(t, cfg).id != first.id {
			t.Errorf("%q: the new identity was not kept", damage)
		}
	}
}

func TestUnwritableFolder(t *testing.T) {
	t.Parallel()
	var log journal
	file := filepath.Join(t.TempDir(), "file")
	check(t, os.WriteFile(file, nil, 0o600))
	o := start(t, Config{Dir: filepath.Join(file, "dir"), Log: log.logger()})
	meshed(t, o, start(t, Config{Join: via(o)}))
	check(t, o.Close())
	if n := log.count("cannot save"); n != 1 {
		t.Errorf("%d warnings about saving", n)
	}
}

func TestBadAddressesStopTheStart(t *testing.T) {
	for want, cfg := range map[string]Config{
		"peer port": {Listen: start(t, Config{}).Addr()},
		"host:port": {Listen: "4128"},
		"advertise": {Listen: anyPort, Advertise: "0.0.0.0:4128"},
		"join":      {Listen: anyPort, Join: []string{"node"}},
	} {
		if _, err := New(cfg); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("want an error about %q, got %v", want, err)
		}
	}
}
