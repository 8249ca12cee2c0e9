package main

import (
	"fmt"
	"math"
	"os"
	"path/filepath"
	"reflect"
	"strings"
	"testing"

	"golang.org/x/text/encoding/unicode"

	"github.com/pcache/pcache/internal/node"
)

type variables map[string]string

// configured returns what a node would start with. An empty file is none.
func configured(t *testing.T, flags string, env variables, file string) (node.Config, error) {
	t.Helper()
	args := append(strings.Fields(flags), "--dir", t.TempDir())
	if file != "" {
		args = append(args, "--config", fileWith(t, file))
	}
	s, _, err := parse(args, func(name string) string { return env[name] })
	if err != nil {
		return node.Config{}, err
	}
	return s.nodeConfig()
}

func fileWith(t *testing.T, content string) string {
	t.Helper()
	path := filepath.Join(t.TempDir(), "settings")
	if err := os.WriteFile(path, []byte(content), 0o600); err != nil {
		t.Fatal(err)
	}
	return path
}

func TestNoSettingsGiveTheNodesDefaults(t *testing.T) {
	got, err := configured(t, "", nil, "")
	want := node.Defaults()
	want.Dir, want.Log, want.Version = got.Dir, got.Log, got.Version
	if err != nil || !reflect.DeepEqual(got, want) {
		t.Errorf("got %+v, %v\nwant %+v", got, err, want)
	}
}

func TestAFlagBeatsTheEnvironmentWhichBeatsTheFile(t *testing.T) {
	const file = "links = 1\nkeep-local = false\ntunnel_ports = [1, 11]\n"
	env := variables{"PCACHE_LINKS": "2\r", "PCACHE_KEEP_LOCAL": "true", "PCACHE_TUNNEL_PORTS": "2, 22"}
	for _, c := range []struct {
		flags      string
		env        variables
		file, want string
	}{
		{"", nil, file, "1 false [1 11]"},
		{"", variables{"PCACHE_LINKS": ""}, file, "1 false [1 11]"},
		{"", variables{"PCACHE_CONFIG": fileWith(t, file)}, "", "1 false [1 11]"},
		{"", variables{"PCACHE_CONFIG": fileWith(t, "links = 5")}, file, "1 false [1 11]"},
		{"", env, file, "2 true [2 22]"},
		{"--links 0 --keep-local=false --tunnel-ports 3", env, file, "0 false [3]"},
	} {
		cfg, err := configured(t, c.flags, c.env, c.file)
		if got := fmt.Sprint(cfg.Links, cfg.KeepLocal, cfg.TunnelPorts); err != nil || got != c.want {
			t.Errorf("%+v: got %s, %v", c, got, err)
		}
	}
}

func TestWhereTheSecretComesFrom(t *testing.T) {
	inFile, inVariable := strings.Repeat("a", 64), strings.Repeat("b", 64)
	path, env := fileWith(t, "\ufeff"+inFile+"\r\n"), variables{"PCACHE_SECRET": inVariable}
	config := "secret-file = '" + path + "'"
	for _, c := range []struct {
		flags      string
		env        variables
		file, want string
	}{
		{"", nil, config, inFile},
		{"", env, config, inVariable},
		{"--secret-file " + path, env, "", inFile},
	} {
		if cfg, err := configured(t, c.flags, c.env, c.file); err != nil || len(cfg.Secrets) != 1 || cfg.Secrets[0].Hex() != c.want {
			t.Errorf("%+v: the wrong secret, or %v", c, err)
		}
	}
}

func TestConfigFilesAsEditorsSaveThem(t *testing.T) {
	const plain = "# café\nMEMORY = 1e9\nallow_origins = ['10.1.2.3/8', '::ffff:192.168.0.1']\n"
	windows := strings.ReplaceAll(plain, "\n", "\r\n")
	utf16, err := unicode.UTF16(unicode.LittleEndian, unicode.UseBOM).NewEncoder().String(windows)
	if err != nil {
		t.Fatal(err)
	}
	for _, file := range []string{plain, windows, "\ufeff" + windows, utf16} {
		cfg, err := configured(t, "", nil, file)
		if got := fmt.Sprint(cfg.Memory, cfg.AllowOrigins); err != nil || got != "1000000000 [10.0.0.0/8 192.168.0.1/32]" {
			t.Errorf("%q: got %s, %v", file, got, err)
		}
	}
}

func TestABadSettingIsNamed(t *testing.T) {
	for _, c := range []struct {
		flags string
		env   variables
		file  string
		want  []string
	}{
		{"--memory lots", nil, "", []string{"--memory", "lots"}},
		{"--listen :1,3128", nil, "", []string{"--listen", `"3128"`, "host:port"}},
		{"--listen ,", nil, "", []string{"--listen", "empty"}},
		{"--listen " + strings.Repeat(":0,", 17), nil, "", []string{"--listen", "at most 16"}},
		{"--mirror npm", nil, "", []string{"--mirror", "oci", "--intercept"}},
		{"--mirror https://ghcr.io", nil, "", []string{"--mirror", "scheme"}},
		{"--listen 3128", nil, "", []string{"--listen", "host:port"}},
		{"--admin :70000", nil, "", []string{"--admin"}},
		{"--weight=-1", nil, "", []string{"--weight", "from 0"}},
		{"--weight NaN", nil, "", []string{"--weight", "from 0"}},
		{"--upload-limit 10", nil, "", []string{"--upload-limit", "unit"}},
		{"--advertise 0.0.0.0:4128", nil, "", []string{"--advertise"}},
		{"--join :4128", nil, "", []string{"--join", "host"}},
		{"--join a:4128", nil, "", []string{"--join", "secret"}},
		{"--allow-clients 10.0.0.0/33", nil, "", []string{"--allow-clients"}},
		{"--tunnel-ports 0", nil, "", []string{"--tunnel-ports"}},
		{"--interval 10ms --target-hops NaN", nil, "", []string{"--interval", "--target-hops"}},
		{"--secret-file " + fileWith(t, ""), nil, "", []string{"--secret-file"}},
		{"--config " + filepath.Join(t.TempDir(), "absent"), nil, "", []string{"--config", "absent"}},
		{"", variables{"PCACHE_SECRET": "abc"}, "", []string{"PCACHE_SECRET"}},
		{"", variables{"PCACHE_POLICY": "best"}, "", []string{"PCACHE_POLICY", "max-perf"}},
		{"", variables{"PCACHE_KEEP_LOCAL": "perhaps"}, "", []string{"PCACHE_KEEP_LOCAL"}},
		{"", nil, "\ninterval = 5", []string{"--interval", "line 2"}},
		{"", nil, "# a\r\n\r\nmemroy = 1\r\n", []string{"memroy", "line 3"}},
		{"", nil, "\n[node]\nlinks = 1", []string{"node", "line 2"}},
		{"", nil, "\n[links]\n", []string{"table", "line 2"}},
		{"", nil, "\nmemory = 1GB", []string{"quotes", "line 2"}},
		{"", nil, "keep_local = true\nkeep-local = false", []string{"line 1", "line 2"}},
	} {
		_, err := configured(t, c.flags, c.env, c.file)
		for _, want := range c.want {
			if err == nil || !strings.Contains(err.Error(), want) {
				t.Errorf("%+v: got %v", c, err)
			}
		}
	}
}

// The ones that are refused map to -1.
var typedSizes = map[string]size{
	"0": 0, "4096": 4096, "512MiB": 512 << 20, " 512 mib ": 512 << 20, "2Gi": 2 << 30, "10GB": 10e9, "1g": 1e9, "1.5g": 15e8, ".5k": 500,
	"": -1, "-1": -1, "1,5GB": -1, "1.2.3": -1, "GB": -1, "10%": -1, "1 parsec": -1, "9EiB": -1,
}

func TestSizesAsPeopleTypeThem(t *testing.T) {
	for typed, want := range typedSizes {
		got := size(-1)
		if err := got.UnmarshalText([]byte(typed)); got != want || (err != nil) != (want < 0) {
			t.Errorf("%q: got %d, %v", typed, got, err)
		}
	}
}

func FuzzSettingValues(f *testing.F) {
	for _, typed := range []string{"1.5 GiB", "[::1]:3128", "::ffff:10.0.0.1/104", "443"} {
		f.Add([]byte(typed))
	}
	f.Fuzz(func(t *testing.T, typed []byte) {
		if s := size(0); s.UnmarshalText(typed) == nil && (s < 0 || s > math.MaxInt64/4) {
			t.Errorf("size %d", s)
		}
		if a := address(""); a.UnmarshalText(typed) == nil && a != "" && new(address).UnmarshalText([]byte(a.toDial())) != nil {
			t.Errorf("%q is dialled as %q", a, a.toDial())
		}
		if n := (network{}); n.UnmarshalText(typed) == nil && n.prefix.Addr().Is4In6() {
			t.Errorf("%v can match no client", n.prefix)
		}
		if p := port(0); p.UnmarshalText(typed) == nil && p == 0 {
			t.Error("port 0")
		}
	})
}

func FuzzConfigFile(f *testing.F) {
	f.Add("links = 1 # a\r\njoin = ['a:1', [2]]\n")
	f.Add("\ufeff[[join]]\n\"a\".b = {c = 1979-05-27}\n")
	path := filepath.Join(f.TempDir(), "settings")
	f.Fuzz(func(t *testing.T, text string) {
		if err := os.WriteFile(path, []byte(text), 0o600); err != nil {
			t.Fatal(err)
		}
		file, err := readConfigFile(path, []string{"links", "join"})
		if err != nil {
			return
		}
		for key, entry := range file.entries {
			if key != "links" && key != "join" || entry.line < 1 || entry.line > strings.Count(text, "\n")+1 {
				t.Errorf("took %q: %+v", key, entry)
			}
		}
	})
}

func TestListenTakesSeveralAddresses(t *testing.T) {
	for _, c := range []settingsCase{
		{flags: "--listen 127.0.0.1:1,[::1]:1", want: "127.0.0.1:1 [::1]:1"},
		{flags: "--listen :1 --listen :2", want: ":2"},
		{flags: "--listen :1,:1,:0,:0", want: ":1 :0 :0"},
		{env: variables{"PCACHE_LISTEN": "127.0.0.1:1, [10.0.0.1]:1,"}, want: "127.0.0.1:1 10.0.0.1:1"},
		{file: `listen = ["127.0.0.1:1", "172.17.0.1:1"]`, want: "127.0.0.1:1 172.17.0.1:1"},
	} {
		cfg, err := configured(t, c.flags, c.env, c.file)
		if got := strings.Join(cfg.ListenAddresses(), " "); err != nil || got != c.want {
			t.Errorf("%+v: got %s, %v", c, got, err)
		}
	}
}
