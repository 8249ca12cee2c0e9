package test

import (
	"encoding/json"
	"fmt"
	"net/http"
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"testing"

	"github.com/pcache/pcache/internal/admin"
	"github.com/pcache/pcache/internal/nodetest"
)

// ask runs a subcommand against the daemon, and returns what it printed on both outputs.
func (d *daemon) ask(t *testing.T, args ...string) (string, error) {
	out, err := program(t, "pcached", append(args, "--admin", d.Admin)...).CombinedOutput()
	return string(out), err
}

// prints wants a subcommand to succeed, and its output to match a pattern.
func (d *daemon) prints(t *testing.T, pattern string, args ...string) {
	t.Helper()
	if out, err := d.ask(t, args...); err != nil || !regexp.MustCompile(pattern).MatchString(out) {
		t.Errorf("pcached %s: %v; it printed no %q:\n%s", strings.Join(args, " "), err, pattern, out)
	}
}

func askJSON[T any](t *testing.T, d *daemon, args ...string) (answer T) {
	t.Helper()
	must(t, json.Unmarshal([]byte(output(t, program(t, "pcached", append(args, "--json", "--admin", d.Admin)...))), &answer))
	return answer
}

func awaitMembers(t *testing.T, nodes ...*daemon) {
	t.Helper()
	for _, d := range nodes {
		nodetest.Eventually(t, "every member answers", func() bool {
			got := askJSON[admin.Members](t, d, "members")
			return len(got.Members) == len(nodes) && len(got.Missing) == 0
		})
	}
}

func TestAnOperatorsFirstWeek(t *testing.T) {
	origin := nodetest.StartOrigin(t, func(w http.ResponseWriter, r *http.Request) {
		if r.URL.Path == "/gone" {
			http.NotFound(w, r)
			return
		}
		nodetest.Sized()(w, r)
	})
	env := []string{"PCACHE_SECRET=" + strings.TrimSpace(output(t, program(t, "pcached", "secret"))), "PCACHE_ALLOW_ORIGINS=127.0.0.0/8"}
	first := startDaemon(t, env)
	second := startDaemon(t, env, "--join", first.Peer)
	awaitMembers(t, first, second)

	const signed = "/c/1?token=0123456789abcdefghijklmnop"
	list := filepath.Join(t.TempDir(), "urls.txt")
	must(t, os.WriteFile(list, fmt.Appendf(nil, "\ufeff# as Notepad saves it\r\n%s/a/1000\r\n\r\n %[1]s/a/2000 \r\n%[1]s/a/1000\r\n%[1]s%s", origin.URL, signed), 0o600))
	first.prints(t, `3/3 .* stored`, "warm", list)
	second.prints(t, `already stored, 1000 B, pinned on 2 nodes`, "warm", "--pin", origin.URL+"/a/1000")
	if origin.Count() != 3 {
		t.Errorf("three URLs took %d fetches", origin.Count())
	}
	if out, err := first.ask(t, "warm", origin.URL+"/b/5", origin.URL+"/gone"); err == nil || !regexp.MustCompile(`1 of 2 failed:\n.*/gone: .*404`).MatchString(out) {
		t.Errorf("warming a missing file: %v\n%s", err, out)
	}

	pinned := admin.Listed{URL: origin.URL + "/a/1000", Bytes: 1000, Copies: 2, Pinned: true}
	if got := askJSON[admin.Objects](t, second, "ls", origin.URL+"/a/").Objects; len(got) != 2 || got[0] != pinned || got[1].Pinned {
		t.Errorf("ls lists %+v", got)
	}
	if out, _ := second.ask(t, "ls"); !strings.Contains(out, "/c/1?") || strings.Contains(out, "abcdefghij") {
		t.Errorf("ls must list the signed link without its query:\n%s", out)
	}
	first.prints(t, `(?m)^NAME .*\n(.* 127\.0\.0\.1:\d+ .* 10 .*\n){2}`, "members")
	first.prints(t, `unpinned .*\ncopies +2`, "unpin", pinned.URL)
	second.prints(t, `removed +2 objects, 2.9 KiB\nnodes +2`, "purge", "--prefix", origin.URL+"/a/")
	first.prints(t, `^pcached: nothing matches`, "ls", origin.URL+"/a/")

	second.kill()
	first.prints(t, `lacks .*`+regexp.QuoteMeta(second.Peer)+`.*silent`, "ls")
}
