//go:build clients

package test

import (
	"debug/elf"
	"errors"
	"io/fs"
	"net/http"
	"os"
	"os/exec"
	"path/filepath"
	"runtime"
	"slices"
	"strings"
	"syscall"
	"testing"

	"github.com/pcache/pcache/internal/nodetest"
)

// debianRoot is an empty system for dpkg to install into.
type debianRoot string

func newDebianRoot(t *testing.T) debianRoot {
	root := debianRoot(t.TempDir())
	// The service's user must be able to reach it.
	must(t, os.Chmod(filepath.Dir(string(root)), 0o755))
	must(t, os.Chmod(string(root), 0o755))
	for _, name := range []string{"etc/passwd", "etc/group", "var/lib/dpkg/status"} {
		must(t, os.MkdirAll(filepath.Dir(root.path(name)), 0o755))
		must(t, os.WriteFile(root.path(name), nil, 0o644))
	}
	return root
}

func (r debianRoot) path(name string) string { return filepath.Join(string(r), name) }

func (r debianRoot) has(name string) bool {
	_, err := os.Lstat(r.path(name))
	return !errors.Is(err, fs.ErrNotExist)
}

func (r debianRoot) dpkg(t *testing.T, args ...string) {
	t.Helper()
	output(t, exec.Command("dpkg", append([]string{"--root", string(r), "--log", r.path("dpkg.log"), "--force-script-chrootless", "--force-depends"}, args...)...))
}

// asService returns the installed pcached with the packaged config, as the user that owns its folder.
func (r debianRoot) asService(t *testing.T, env []string, args ...string) *exec.Cmd {
	info, err := os.Stat(r.path("var/lib/pcache"))
	must(t, err)
	owner := info.Sys().(*syscall.Stat_t)
	if owner.Uid == 0 || info.Mode().Perm() != 0o700 {
		t.Fatalf("the node's folder has owner %d and mode %v", owner.Uid, info.Mode())
	}
	cmd := exec.Command(r.path("usr/bin/pcached"), append(args, "--config", r.path("etc/pcache/pcached.toml"))...)
	cmd.Dir, cmd.Env = string(r), env
	cmd.SysProcAttr = &syscall.SysProcAttr{Credential: &syscall.Credential{Uid: owner.Uid, Gid: owner.Gid}}
	return cmd
}

func TestDebianPackage(t *testing.T) {
	dist := t.TempDir()
	output(t, exec.Command("make", "-C", "..", "deb", "VERSION=v1.2.3-rc1", "DIST="+dist))
	sums := exec.Command("sha256sum", "--check", "SHA256SUMS")
	sums.Dir = dist
	output(t, sums)
	deb := filepath.Join(dist, "pcache_1.2.3-rc1_"+runtime.GOARCH+".deb")
	if version := output(t, exec.Command("dpkg-deb", "--field", deb, "Version")); version != "1.2.3~rc1\n" {
		t.Errorf("the package's version is %q", version)
	}

	root := newDebianRoot(t)
	root.dpkg(t, "--install", deb)
	const config, enabled = "etc/pcache/pcached.toml", "etc/systemd/system/multi-user.target.wants/pcached.service"
	if !root.has(enabled) {
		t.Error("the service is not enabled")
	}

	t.Run("its binary is static and knows its release", func(t *testing.T) {
		binary, err := elf.Open(root.path("usr/bin/pcached"))
		must(t, err)
		defer binary.Close()
		if slices.ContainsFunc(binary.Progs, func(p *elf.Prog) bool { return p.Type == elf.PT_INTERP }) {
			t.Error("it needs a dynamic linker")
		}
		if got := output(t, root.asService(t, nil, "version")); got != "pcached v1.2.3-rc1\n" {
			t.Errorf("it is %q", got)
		}
	})

	t.Run("its unit is sound and confined", func(t *testing.T) {
		// Every Debian system has a shell, which the unit's reload runs.
		must(t, os.MkdirAll(root.path("bin"), 0o755))
		must(t, os.WriteFile(root.path("bin/sh"), nil, 0o755))
		verify := exec.Command("systemd-analyze", "verify", "--recursive-errors=no", "--root", string(root), "pcached.service")
		if out, err := verify.CombinedOutput(); err != nil {
			t.Errorf("%v\n%s", err, out)
		}
		output(t, exec.Command("systemd-analyze", "security", "--offline=true", "--threshold=20", root.path("lib/systemd/system/pcached.service")))
	})

	t.Run("it serves a hit", func(t *testing.T) {
		proxy, admin := vacantAddress(t), vacantAddress(t)
		env := []string{"PCACHE_LISTEN=" + proxy, "PCACHE_ADMIN=" + admin, "PCACHE_DIR=" + root.path("var/lib/pcache")}
		service := &daemon{Cmd: root.asService(t, env), Proxy: proxy}
		service.Stderr = t.Output()
		must(t, service.Start())
		defer service.kill()
		nodetest.Eventually(t, "the node serves", func() bool { return root.asService(t, env, "status").Run() == nil })

		origin := nodetest.StartOrigin(t, nodetest.Fresh())
		for _, hit := range []bool{false, true} {
			resp, err := service.client().Get(origin.URL)
			must(t, err)
			_ = resp.Body.Close()
			if status := resp.Header.Get("Cache-Status"); resp.StatusCode != http.StatusOK || strings.Contains(status, "; hit") != hit || origin.Count() != 1 {
				t.Errorf("%s, %s, after %d origin requests", resp.Status, status, origin.Count())
			}
		}
		if report := output(t, root.asService(t, env, "doctor", "--disk=1MiB")); !strings.Contains(report, "through the running node") {
			t.Errorf("the doctor said:\n%s", report)
		}
	})

	t.Run("only a purge loses settings and state", func(t *testing.T) {
		const edited = "memory = \"1GiB\"\n"
		must(t, os.WriteFile(root.path(config), []byte(edited), 0))
		root.dpkg(t, "--install", deb)
		root.dpkg(t, "--remove", "pcache")
		if text, _ := os.ReadFile(root.path(config)); string(text) != edited || !root.has("var/lib/pcache") || root.has("usr/bin/pcached") {
			t.Errorf("after a removal the config is %q, the folder is gone or the program is not", text)
		}
		root.dpkg(t, "--purge", "pcache")
		for _, name := range []string{"etc/pcache", "var/lib/pcache", enabled} {
			if root.has(name) {
				t.Errorf("a purge left %s", name)
			}
		}
	})
}
