//go:build clients

package test

import (
	"bytes"
	"encoding/json"
	"encoding/pem"
	"fmt"
	"io"
	"maps"
	"net"
	"net/http"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
	"testing"

	"golang.org/x/text/encoding/unicode"

	"github.com/pcache/pcache/internal/nodetest"
)

// awkwardName has what shells and Java's options give a meaning to.
const awkwardName = `it's a "$HOME" \' ; ` + "`x` (é’) #%s"

// envUser is a machine whose pcached asks this node.
func envUser(t *testing.T, admin string, env ...string) *machine {
	m := newMachine(t, "PCACHE_ADMIN="+admin)
	m.env = slices.Concat(m.env, []string{"PATH=" + bin + ":/usr/bin:/bin:" + os.Getenv("PATH"), "LC_ALL=C.UTF-8"}, env)
	return m
}

func (m *machine) pcached(args ...string) *exec.Cmd {
	return m.command(filepath.Join(bin, "pcached"), args...)
}

type envReport struct {
	Proxy, Roots, Folder string
	Variables            map[string]string
	notes                string
}

func (m *machine) envReport(args ...string) (report envReport) {
	m.t.Helper()
	var notes bytes.Buffer
	cmd := m.pcached(append([]string{"env", "--json"}, args...)...)
	cmd.Stderr = &notes
	out, err := cmd.Output()
	if err != nil {
		m.t.Fatalf("%v\n%s", err, &notes)
	}
	must(m.t, json.Unmarshal(out, &report))
	report.notes = notes.String()
	return report
}

// envRefuses checks that both subcommands fail with a reason, and neither print nor run anything.
func (m *machine) envRefuses(reason string, args ...string) {
	m.t.Helper()
	for _, line := range [][]string{slices.Concat([]string{"env"}, args), slices.Concat([]string{"exec"}, args, []string{"--", "echo", "ran"})} {
		var notes bytes.Buffer
		cmd := m.pcached(line...)
		cmd.Stderr = &notes
		if out, err := cmd.Output(); err == nil || len(out) > 0 || !strings.Contains(notes.String(), reason) {
			m.t.Errorf("%v: want a failure with %q, got %v\n%s%s", line, reason, err, out, &notes)
		}
	}
}

func newRoot(t *testing.T) string {
	return string(pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: siteCertificate(t).Certificate[0]}))
}

func textOf(t *testing.T, path string) string {
	t.Helper()
	text, err := os.ReadFile(path)
	must(t, err)
	return string(text)
}

func TestClientEnvInShells(t *testing.T) {
	node := startDaemon(t, nil, "--intercept=a.example")
	for shell, line := range map[string]string{
		"dash": `eval "$(pcached env)"`, "bash": `eval "$(pcached env)"`, "fish": `pcached env --format fish | source`,
	} {
		t.Run(shell, func(t *testing.T) {
			cache := filepath.Join(t.TempDir(), awkwardName+"\nand a line")
			m := envUser(t, node.Admin, "XDG_CACHE_HOME="+cache, "no_proxy=a.example, $(touch${IFS}ran)", "NO_PROXY=.b.example,a.example", "JAVA_TOOL_OPTIONS=-Dkept='a b'")
			want := m.envReport()
			if got := want.Variables["no_proxy"]; got != "a.example,$(touch${IFS}ran),.b.example" || got != want.Variables["NO_PROXY"] {
				t.Errorf("no_proxy is %q", got)
			}
			if want.Variables["https_proxy"] != "http://"+node.Proxy || !strings.HasPrefix(want.Variables["SSL_CERT_FILE"], cache) {
				t.Errorf("got %v", want.Variables)
			}
			for times := 1; times <= 2; times++ {
				got := strings.Split(m.run(shell, "-c", strings.Repeat(line+"; ", times)+"env -0"), "\x00")
				for name, value := range want.Variables {
					if !slices.Contains(got, name+"="+value) {
						t.Errorf("after %d times, %s is not %q in %q", times, name, value, got)
					}
				}
			}
			if files, _ := os.ReadDir(want.Folder); len(files) != 2 {
				t.Errorf("want one bundle and one trust store, got %v", files)
			}
			if _, err := os.Stat(filepath.Join(m.home, "ran")); err == nil {
				t.Error("the shell ran a part of no_proxy")
			}
		})
	}
}

func TestClientEnvKeepsRoots(t *testing.T) {
	node, dir := startDaemon(t, nil, "--intercept=a.example"), t.TempDir()
	var kept []string
	root := func() string {
		kept = append(kept, newRoot(t))
		return kept[len(kept)-1]
	}
	wide, err := unicode.UTF16(unicode.LittleEndian, unicode.UseBOM).NewEncoder().String(root())
	must(t, err)
	saveFile(t, dir, "folder/a.crt", root())
	saveFile(t, dir, "folder/README", "not a root")
	saveFile(t, dir, "second/b.0", root())
	pipe := filepath.Join(dir, "pipe")
	must(t, syscall.Mkfifo(pipe, 0o600))
	key := string(pem.EncodeToMemory(&pem.Block{Type: "PRIVATE KEY", Bytes: []byte("secret")}))
	m := envUser(t, node.Admin,
		"SSL_CERT_FILE="+saveFile(t, dir, "windows", "\ufeff"+strings.ReplaceAll(root(), "\n", "\r\n")),
		"PIP_CERT="+saveFile(t, dir, "wide", wide),
		"REQUESTS_CA_BUNDLE="+saveFile(t, dir, "joined", strings.TrimSpace(root())+"\ufeff"+root()+key),
		"SSL_CERT_DIR="+dir+"/folder:"+dir+"/second",
		"SYSTEM_WGETRC="+saveFile(t, dir, "wgetrc", "tries = 7\nca-certificate = "+saveFile(t, dir, "wget", root())),
		"GIT_SSL_CAINFO="+saveFile(t, dir, "cut", root()+newRoot(t)[:200]),
		"CURL_CA_BUNDLE="+dir+"/missing", "CARGO_HTTP_CAINFO="+pipe, "AWS_CA_BUNDLE="+saveFile(t, dir, "text", "hello"),
	)
	kept = append(kept, output(t, m.pcached("ca")))
	kept = slices.AppendSeq(kept, strings.SplitAfterSeq(textOf(t, "/etc/ssl/certs/ca-certificates.crt"), "-----END CERTIFICATE-----\n"))

	first := m.envReport()
	bundle := textOf(t, first.Roots)
	for i, root := range kept {
		if root != "" && strings.Count(bundle, root) != 1 {
			t.Errorf("root %d is %d times in the bundle", i, strings.Count(bundle, root))
		}
	}
	if strings.Contains(bundle, "PRIVATE") || !strings.Contains(textOf(t, first.Variables["SYSTEM_WGETRC"]), "tries = 7\n") {
		t.Error("the bundle has a key, or wget lost a setting")
	}
	for _, name := range []string{"GIT_SSL_CAINFO", "CURL_CA_BUNDLE", "CARGO_HTTP_CAINFO", "AWS_CA_BUNDLE"} {
		if !strings.Contains(first.notes, name) || strings.Count(first.notes, "\n") != 4 {
			t.Errorf("want four notes, one on %s:\n%s", name, first.notes)
		}
	}

	for name, value := range first.Variables {
		m.env = append(m.env, name+"="+value)
	}
	must(t, os.Truncate(first.Variables["SYSTEM_WGETRC"], int64(len("tries = 7\n"))))
	if again := m.envReport(); !maps.Equal(again.Variables, first.Variables) || again.notes != "" {
		t.Errorf("the second time: %+v\nthe first: %+v", again, first)
	}
	if !strings.Contains(textOf(t, first.Variables["SYSTEM_WGETRC"]), first.Roots) {
		t.Error("a damaged file was not written again")
	}
}

func TestClientEnvWritesOnlyWhereOthersCannot(t *testing.T) {
	node := startDaemon(t, nil, "--intercept=a.example")
	m := envUser(t, node.Admin)
	m.run("sh", "-c", "umask 0; mkdir -m 755 .cache; for i in 1 2 3 4; do pcached env > $i & done; wait; cmp 1 2 && cmp 1 3 && cmp 1 4 && rm 1 2 3 4")
	if got := m.run("find", ".", "-mindepth", "1", "-maxdepth", "2", "-printf", "%p %m\n"); got != "./.cache 755\n./.cache/pcache-env 700\n" {
		t.Errorf("the home folder has:\n%s", got)
	}
	if got := m.run("find", ".cache", "-perm", "/022"); got != "" {
		t.Errorf("others may write to:\n%s", got)
	}
	m.run("chmod", "1777", ".cache")
	m.envReport()
	m.run("chmod", "0777", ".cache")
	m.envRefuses("other users may write to")
	m.run("sh", "-c", "chmod 755 .cache && chown nobody .cache/pcache-env")
	m.envRefuses("belongs to another user")
	m.run("sh", "-c", "rm -r .cache && chown nobody .")
	m.envRefuses("belongs to another user")
	if made, _ := os.ReadDir(m.home); len(made) > 0 {
		t.Errorf("another user's home folder got %v", made)
	}
}

func TestClientEnvFindsItsNode(t *testing.T) {
	t.Run("that is not there", func(t *testing.T) {
		envUser(t, vacantAddress(t)).envRefuses("no node answers", "--wait=200ms")
		envUser(t, olderNode(t)).envRefuses("not a node's admin port")
	})

	t.Run("that intercepts nothing", func(t *testing.T) {
		node := startDaemon(t, nil)
		m := envUser(t, "")
		report := m.envReport("--config", saveFile(t, t.TempDir(), "pcached.toml", fmt.Sprintf("admin = %q", node.Admin)))
		if report.Variables["http_proxy"] != "http://"+node.Proxy || report.Variables["SSL_CERT_FILE"] != "" || !strings.Contains(report.notes, "--intercept") {
			t.Errorf("want the proxy, no roots and a note: %+v", report)
		}
		m.envRefuses("intercepts nothing", "--admin", node.Admin, "--ca-fingerprint", strings.Repeat("0", 64))
	})

	t.Run("on another machine", func(t *testing.T) {
		// In a network of their own, the nodes have an address that is not loopback.
		const far = "192.0.2.1"
		alone := []string{"/usr/bin/unshare", "--net", "sh", "-c", "ip link set lo up && ip address add " + far + `/32 dev lo && exec "$@"`, "sh"}
		dir := t.TempDir()
		node := startDaemonUnder(t, alone, nil, "--intercept=a.example", "--listen=:3128", "--admin=:9128", "--dir", dir)
		beside := []string{"/usr/bin/nsenter", "--net", "--target", fmt.Sprint(node.Process.Pid)}
		startDaemonUnder(t, beside, nil, "--intercept=a.example", "--admin=:9129")
		m := envUser(t, "")
		check := func(want string, args ...string) {
			t.Helper()
			out, err := m.command(beside[0], slices.Concat(beside[1:], []string{"pcached", "env"}, args)...).CombinedOutput()
			if !strings.Contains(string(out), want) || (err == nil) != strings.HasPrefix(want, "export") {
				t.Errorf("env %v: want %q, got %v\n%s", args, want, err, out)
			}
		}
		fingerprint := output(t, m.pcached("ca", "--fingerprint", "--dir", dir))
		fromOpenSSL := m.run("openssl", "x509", "-noout", "-fingerprint", "-sha256", "-in", dir+"/ca-key.pem")
		check("export https_proxy='http://127.0.0.1:3128'", "--admin=:9128")
		check("needs --ca-fingerprint", "--admin", far+":9128")
		check("is not a SHA-256 fingerprint", "--admin", far+":9128", "--ca-fingerprint", fingerprint[:30])
		check("export https_proxy='http://"+far+":3128'", "--admin", far+":9128", "--ca-fingerprint", fingerprint)
		check("export https_proxy='http://"+far+":3128'", "--admin", far+":9128", "--ca-fingerprint", fromOpenSSL)
		check("serves only its own machine", "--admin", far+":9129", "--ca-fingerprint", fingerprint)
		check("does not match", "--admin", far+":9129", "--ca-fingerprint", fingerprint, "--proxy-address", far+":1")
	})

	t.Run("whose answers were changed", func(t *testing.T) {
		node := envUser(t, startDaemon(t, nil, "--intercept=a.example").Admin)
		ca, fingerprint := output(t, node.pcached("ca")), output(t, node.pcached("ca", "--fingerprint"))
		answering := func(proxy, certificates string) *machine {
			server := nodetest.StartOrigin(t, func(w http.ResponseWriter, r *http.Request) {
				_, _ = io.WriteString(w, map[string]string{"/proxy.pac": `return "PROXY ` + proxy + `; DIRECT";`, "/ca.pem": certificates}[r.URL.Path])
			})
			return envUser(t, strings.TrimPrefix(server.URL, "http://"))
		}
		answering("127.0.0.1:1", ca).envReport("--ca-fingerprint", fingerprint)
		answering("127.0.0.1:1", ca+newRoot(t)).envRefuses("does not match", "--ca-fingerprint", fingerprint)
		answering(net.JoinHostPort(`a";b`, "1"), ca).envRefuses("not a plain host:port", "--ca-fingerprint", fingerprint)
	})
}

func TestClientExec(t *testing.T) {
	node := startDaemon(t, nil, "--intercept=a.example")
	m := envUser(t, node.Admin, "KEPT=yes")

	if got := m.run("sh", "-c", "for xet in '' 0; do HF_HUB_DISABLE_XET=$xet pcached exec printenv HF_HUB_DISABLE_XET; done"); got != "1\n0\n" {
		t.Errorf("want Xet off unless the user chose, got %q", got)
	}

	args := []string{"--admin", "a,b", "", "--", "--help", awkwardName, "caf\xe9"}
	for _, dashes := range [][]string{{"--"}, nil} {
		cmd := m.pcached(slices.Concat([]string{"exec"}, dashes, []string{"sh", "-c", `cat; printf '|%s' "$KEPT" "$https_proxy" "$@"`, "sh"}, args)...)
		cmd.Stdin = strings.NewReader("input")
		if got, want := output(t, cmd), "input|yes|http://"+node.Proxy+"|"+strings.Join(args, "|"); got != want {
			t.Errorf("got %q, want %q", got, want)
		}
	}

	for want, command := range map[string][]string{
		"exit status 42":     {"sh", "-c", "exit 42"},
		"signal: terminated": {"sh", "-c", "kill $$"},
		"exit status 127":    {"no-such-program"},
		"exit status 126":    {saveFile(t, m.home, "text", "hello")},
		"exit status 1":      {},
	} {
		if out, err := m.pcached(append([]string{"exec", "--"}, command...)...).CombinedOutput(); fmt.Sprint(err) != want {
			t.Errorf("%v: want %s, got %v\n%s", command, want, err, out)
		}
	}

	job := m.pcached("exec", "--", "sh", "-c", `trap 'kill $!; exit 7' TERM; sleep 60 & touch started; wait`)
	must(t, job.Start())
	nodetest.Eventually(t, "the job runs", func() bool {
		_, err := os.Stat(filepath.Join(m.home, "started"))
		return err == nil
	})
	must(t, job.Process.Signal(syscall.SIGTERM))
	if err := job.Wait(); job.ProcessState.ExitCode() != 7 {
		t.Errorf("the job did not handle the signal: %v", err)
	}
}
