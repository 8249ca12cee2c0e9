package main

import (
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/pcache/pcache/internal/authority"
	"github.com/pcache/pcache/internal/dht"
)

type settingsCase struct {
	flags string
	env   variables
	file  string
	// want is the parts of the message, with | between them.
	want string
}

func (c settingsCase) warnings(t *testing.T) (lines []string) {
	t.Helper()
	args := append([]string{"--dir", t.TempDir()}, strings.Fields(c.flags)...)
	if c.file != "" {
		args = append(args, "--config", fileWith(t, c.file))
	}
	s, _, err := parse(args, func(name string) string { return c.env[name] })
	if err != nil {
		t.Fatalf("%+v: %v", c, err)
	}
	cfg, err := s.nodeConfig()
	if err != nil {
		t.Fatalf("%+v: %v", c, err)
	}
	var environ []string
	for name, value := range c.env {
		environ = append(environ, name+"="+value)
	}
	for _, w := range s.warnings(&cfg, environ) {
		lines = append(lines, w.Text+": "+w.Mend)
	}
	return lines
}

func (c settingsCase) check(t *testing.T, message string) {
	t.Helper()
	for part := range strings.SplitSeq(c.want, "|") {
		if !strings.Contains(message, part) {
			t.Errorf("%+v: want %q in %q", c, part, message)
		}
	}
}

func caFile(t *testing.T) string {
	dir := t.TempDir()
	if _, err := authority.Own(dir); err != nil {
		t.Fatal(err)
	}
	return filepath.Join(dir, "ca-key.pem")
}

func rule(hosts, keys string) string { return "[[rule]]\nhosts = '" + hosts + "'\n" + keys + "\n" }

func TestASettingWithNoEffectGetsOneWarning(t *testing.T) {
	member, ca := variables{"PCACHE_SECRET": dht.NewSecret().Hex()}, caFile(t)
	secretFile := fileWith(t, dht.NewSecret().Hex())
	const intercepted = "intercept = '*.example'\n"
	for _, c := range []settingsCase{
		{flags: "--intercept npm,pip", want: `"pip"|is pypi`},
		{flags: "--intercept Docker", want: "is oci"},
		{flags: "--intercept docker.io", want: "is oci"},
		{flags: "--intercept golang", want: "is go"},
		{flags: "--intercept nmp", want: "is npm"},
		{flags: "--intercept nuget", want: "apt, "},
		{file: "\nintercept = ['debian']", want: "line 2|is apt"},
		{file: "\n" + rule("a.example", "preset = 'npm'"), want: "line 2|a.example|not intercepted"},
		{file: "intercept = 'a.example'\n" + rule("a.example b.example", ""), want: "HTTPS to b.example"},
		{file: intercepted + rule("*.example", "") + rule("a.example", "path = 'x'"), want: "line 5 has no effect on a.example|line 2 comes first"},
		{file: intercepted + rule("a.example", "preset = 'go'") + rule("a.example", "path = 'x'"), want: "comes first"},
		{file: intercepted + rule("a.example", "path = '^/a/.*$'") + rule("a.example", `path = '^/a/b\d+$'`), want: "comes first"},
		{file: intercepted + rule("a.example", "path = 'x$'") + rule("a.example", "path = 'x$'"), want: "comes first"},
		{file: intercepted + rule("a.example", "path = '^releases/'"), want: "starts with /"},
		{file: intercepted + rule("a.example", "path = 'https://a.example/'"), want: "no scheme"},
		{file: intercepted + rule("a.example", "path = '(?P<sha1>.+)'"), want: `"sha1"`},
		{file: intercepted + rule("a.example", "path = '^/a\u2013b'"), want: "line 4|en dash"},
		{flags: "--advertise a:1", want: "--advertise|secret"},
		{flags: "--peer-listen :1", want: "--peer-listen|secret"},
		{flags: "--keep-local=false", want: "--keep-local|secret"},
		{env: variables{"PCACHE_POLICY": "off"}, want: "PCACHE_POLICY|secret"},
		{flags: "--target-hops 0.75", env: member, want: "--target-hops|min-cost"},
		{flags: "--policy off --replicas-per-node 5", env: member, want: "--replicas-per-node|max-perf"},
		{flags: "--secret-file " + secretFile, env: member, want: "PCACHE_SECRET has no effect"},
		{file: "secret-file = '" + secretFile + "'", env: member, want: "line 1) has no effect"},
		{flags: "--allow-clients 10.0.0.0/8", want: "--allow-clients|--listen :3128"},
		{flags: "--allow-clients 127.0.0.1", want: "always"},
		{flags: "--listen 127.0.0.1:3128,10.0.0.1:3128", want: "refused|--allow-clients"},
		{flags: "--listen 127.0.0.1:3128,[::1]:3128 --allow-clients 10.0.0.0/8", want: "--allow-clients|--listen :3128"},
		{flags: "--mirror docker", want: `--mirror|"docker"|oci`},
		{flags: "--mirror-credentials-from 10.0.0.0/8", want: "--mirror-credentials-from|without a mirror"},
		{flags: "--mirror oci --mirror-credentials-from 10.0.0.0/8", want: "10.0.0.0/8|--allow-clients"},
		{flags: "--listen :3128", want: "refused|--allow-clients"},
		{flags: "--tunnel-ports 22", want: "--tunnel-ports"},
		{flags: "--admin-token t --admin localhost:1", want: "--admin-token|loopback"},
		{flags: "--upstream-except a.example", want: "--upstream-except|--upstream-proxy"},
		{flags: "--upstream-proxy a:1 --upstream-except *", want: "every host"},
		{flags: "--allow-origins 10.0.0.0/8,192.0.2.0/24", want: "192.0.2.0/24|public"},
		{flags: "--ca-cert " + ca + " --ca-key " + ca, want: "--ca-cert|--intercept"},
		{flags: "--origin-ca " + ca, want: "--origin-ca|--intercept"},
		{flags: "--disk 10", want: "--disk|unit"},
		{flags: "--memory 512", want: "--memory|1MiB"},
		{env: variables{"PCACHE_MEMROY": "1g"}, want: "PCACHE_MEMROY|PCACHE_MEMORY"},
		{env: variables{"pcache_disk": "1g"}, want: "PCACHE_DISK"},
		{env: variables{"PCACHE_PORT": "3128"}, want: "PCACHE_PORT"},
		{flags: "--dir \u201c/srv\u201d", want: "--dir|U+201C"},
		{flags: "--join a\u200b:4128", env: member, want: "--join|zero width space"},
	} {
		if got := c.warnings(t); len(got) != 1 {
			t.Errorf("%+v: got %q", c, got)
		} else {
			c.check(t, got[0])
		}
	}
}

func TestSoundSettingsGetNoWarning(t *testing.T) {
	member, ca := variables{"PCACHE_SECRET": dht.NewSecret().Hex()}, caFile(t)
	manual, err := os.ReadFile("../../docs/https.md")
	if err != nil {
		t.Fatal(err)
	}
	_, example, _ := strings.Cut(string(manual), "```toml\n")
	example, _, _ = strings.Cut(example, "```")
	const intercepted = "intercept = 'a.example'\n"
	for _, c := range []settingsCase{
		{file: intercepted + rule("a.example", "path = '(?P<goversion>.+)'")},
		{},
		{file: packagedConfig(t)},
		{file: packagedDefault.ReplaceAllString(packagedConfig(t), "$1")},
		{file: example},
		{flags: "--intercept all,NPM,localhost,nexus,*,10.0.0.0/8 --origin-ca " + ca + " --ca-cert " + ca + " --ca-key " + ca},
		{flags: "--mirror oci,docker.io,all --listen :1 --allow-clients 10.0.0.0/8 --mirror-credentials-from 10.1.0.0/16"},
		{flags: "--mirror registry.example", file: "[[rule]]\nhosts = ['registry.example']\nrevalidate = true"},
		{flags: "--listen :1 --admin :2 --admin-token t --allow-clients 10.0.0.0/8 --tunnel-ports 22"},
		{flags: "--policy min-cost --target-hops 1 --links 0 --advertise a:1", env: member},
		{flags: "--allow-origins 127.0.0.0/8,172.0.0.0/8,0.0.0.0/0,fd00::/8 --disk 0 --dir /ann\u2019s/cache"},
		{env: variables{"PCACHE_POLICY": "", "PCACHE_X": "", "PCACHE_SERVICE_HOST": "10.0.0.1", "PCACHE_PORT": "tcp://10.0.0.1:3128"}},
		{file: "intercept = 'docker'\n" + rule("docker", "preset = 'oci'")},
		{file: rule("mirror.example", "preset = 'apt'")},
		{file: "intercept = 'oci'\n" + rule("ghcr.io", "path = '/tags/'")},
		{file: "intercept = 'a.*,10.0.0.0/8'\n" + rule("*.example 10.1.2.3", "")},
		{file: intercepted + rule("a.example", "path = '^/a/b'") + rule("a.example", "path = '^/a/'") + rule("*.example", "")},
		{file: intercepted + rule("a.example", "path = '^/a$'") + rule("a.example", "path = '^/a'")},
		{file: intercepted + rule("a.example", "path = '^/a'") + rule("a.example", "path = '/a/b'")},
	} {
		if got := c.warnings(t); len(got) > 0 {
			t.Errorf("%+v: got %q", c, got)
		}
	}
}
