//go:build clients

package test

import (
	"crypto/tls"
	"fmt"
	"math/rand/v2"
	"net"
	"net/http"
	"net/http/httptest"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strings"
	"sync/atomic"
	"syscall"
	"testing"

	"github.com/pcache/pcache/internal/authority"
)

// newcomer is a machine with Go, a clone and no pcached. It has a loopback
// address and an /etc/hosts of its own, so that the README's names and ports work as written.
type newcomer struct {
	*machine
	hosts string
}

func newNewcomer(t *testing.T, address, hosts, originCA string) newcomer {
	m := newMachine(t, "PCACHE_LISTEN="+address+":3128", "PCACHE_ADMIN="+address+":9128", "PCACHE_PEER_LISTEN="+address+":4128",
		"PCACHE_ALLOW_ORIGINS=127.0.0.0/8", "PCACHE_ORIGIN_CA="+originCA)
	m.env = append(m.env, "PATH="+m.home+"/go/bin:/usr/bin:/bin")
	return newcomer{m, hosts}
}

// follow runs each line, and returns what the last one printed.
func (m newcomer) follow(lines string) (printed string) {
	for line := range strings.Lines(lines) {
		cmd := m.command("unshare", "--mount", "sh", "-c", `mount --bind "$0" /etc/hosts || exit; `+line, m.hosts)
		switch {
		case strings.HasPrefix(line, "go "): // in this clone, with this user's build cache
			cmd = exec.CommandContext(m.t.Context(), "sh", "-c", line)
			cmd.Dir, cmd.Env = "..", append(os.Environ(), "GOBIN="+m.home+"/go/bin")
		case strings.HasSuffix(line, "&\n"):
			cmd.SysProcAttr = &syscall.SysProcAttr{Setpgid: true}
			must(m.t, cmd.Run())
			m.t.Cleanup(func() { must(m.t, syscall.Kill(-cmd.Process.Pid, syscall.SIGKILL)) })
			continue
		}
		printed = output(m.t, cmd)
	}
	return printed
}

func TestClientFollowsTheREADMEToASharedHit(t *testing.T) {
	_, section, _ := strings.Cut(textOf(t, "../README.md"), "## Share downloads between two machines")
	blocks := regexp.MustCompile("(?s)```sh\n(.*?)```").FindAllStringSubmatch(section, 2)
	url := regexp.MustCompile(`https://([^/]+)/\S+`).FindStringSubmatch(section)
	// Copying the secret is the second machine's fourth command.
	if len(blocks) != 2 || url == nil || strings.Count(blocks[0][1], "\n") > 4 || strings.Count(blocks[1][1], "\n") > 3 {
		t.Fatalf("want at most four commands for each machine, and a URL, in %q", blocks)
	}

	dir, network := t.TempDir(), fmt.Sprintf("127.%d.%d.", 1+rand.N(254), rand.N(256))
	ca, err := authority.Own(dir)
	must(t, err)
	leaf, err := ca.Leaf(url[1])
	must(t, err)
	listener, err := net.Listen("tcp", network+"3:443")
	must(t, err)
	var requests atomic.Int32
	content := noise(300 << 10)
	origin := &httptest.Server{Listener: listener, TLS: &tls.Config{Certificates: []tls.Certificate{*leaf}}, Config: &http.Server{
		Handler: http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) {
			requests.Add(1)
			w.Header().Set("Content-Type", "application/octet-stream")
			_, _ = fmt.Fprint(w, content)
		}),
	}}
	origin.StartTLS()
	t.Cleanup(origin.Close)

	hosts := saveFile(t, dir, "hosts", fmt.Sprintf("%s1 first\n%[1]s3 %s\n", network, url[1]))
	originCA := saveFile(t, dir, "origin.crt", ca.PEM())
	first, second := newNewcomer(t, network+"1", hosts, originCA), newNewcomer(t, network+"2", hosts, originCA)
	first.follow(blocks[0][1])
	first.run("cp", "-p", "secret.txt", second.home)
	head := second.follow(blocks[1][1])

	if !regexp.MustCompile(`(?i)cache-status: pcache; hit`).MatchString(head) || requests.Load() != 1 {
		t.Errorf("after %d requests to the origin, the second machine got:\n%s", requests.Load(), head)
	}
	if name := filepath.Base(url[0]); first.read(name) != content || second.read(name) != content {
		t.Error("a machine got the wrong file")
	}
}
