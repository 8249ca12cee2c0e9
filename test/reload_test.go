package test

import (
	"context"
	"fmt"
	"net/http"
	"os"
	"path/filepath"
	"strings"
	"sync"
	"sync/atomic"
	"syscall"
	"testing"

	"github.com/pcache/pcache/internal/admin"
	"github.com/pcache/pcache/internal/nodetest"
)

// reloadWith writes one of the daemon's files, sends SIGHUP, and returns what it logs until it has reloaded or refused to.
func (d *daemon) reloadWith(t *testing.T, file, content string) (logged string) {
	t.Helper()
	log := filepath.Join(d.Dir, "log")
	before, err := os.ReadFile(log)
	must(t, err)
	must(t, os.WriteFile(file, []byte(content), 0o600))
	must(t, d.Process.Signal(syscall.SIGHUP))
	nodetest.Eventually(t, "the node has read its files", func() bool {
		text, _ := os.ReadFile(log)
		logged = string(text[len(before):])
		return strings.Contains(logged, `"reloaded"`) || strings.Contains(logged, "cannot reload")
	})
	return logged
}

func TestSIGHUPReloadsTheConfig(t *testing.T) {
	origin := nodetest.StartOrigin(t, func(w http.ResponseWriter, r *http.Request) { _, _ = fmt.Fprint(w, r.URL.Path) })
	config := filepath.Join(t.TempDir(), "pcached.toml")
	must(t, os.WriteFile(config, nil, 0o600))
	d := startDaemon(t, nil, "--config", config)
	wantFetches := func(path string, want int) {
		t.Helper()
		before := origin.Count()
		for range 2 {
			_, err := fetch(d.client(), origin.URL+path)
			must(t, err)
		}
		if got := origin.Count() - before; got != want {
			t.Errorf("two requests for %s took %d fetches, want %d", path, got, want)
		}
	}
	wantFetches("/no-rule", 2)

	const rule = "[[rule]]\nhosts = [\"127.0.0.1\"]\nlifetime = \"1h\"\n"
	if logged := d.reloadWith(t, config, "memory = \"1GiB\"\nmax-connections = 99\n"+rule); !strings.Contains(logged, `need a restart","settings":"--memory"`) {
		t.Errorf("the log does not name --memory alone:\n%s", logged)
	}
	wantFetches("/rule", 1)

	if logged := d.reloadWith(t, config, "idle-timeout = \"soon\"\n"); !strings.Contains(logged, "cannot reload") || !strings.Contains(logged, "idle-timeout") {
		t.Errorf("the log does not name the fault:\n%s", logged)
	}
	wantFetches("/rule-still", 1)
}

func TestASecretIsReplacedUnderLoad(t *testing.T) {
	const members, urls = 10, 400
	newSecret := func() string { return output(t, program(t, "pcached", "secret")) }
	old, fresh := newSecret(), newSecret()
	var nodes []*daemon
	var files, join []string
	for i := range members + 1 {
		files = append(files, filepath.Join(t.TempDir(), "secret"))
		must(t, os.WriteFile(files[i], []byte(old), 0o600))
		flags := append([]string{"--secret-file", files[i], "--allow-origins=127.0.0.0/8", "--keep-local=false", "--policy=off"}, join...)
		if i == members {
			flags = append(flags, "--weight=0") // so that no object leaves with it
		}
		nodes = append(nodes, startDaemon(t, nil, flags...))
		join = []string{"--join", nodes[0].Peer}
	}
	awaitMembers(t, nodes...)
	leftOut, nodes := nodes[members], nodes[:members]

	origin := startPatternOrigin(t)
	var answered atomic.Int64
	var load sync.WaitGroup
	loading, stop := context.WithCancel(t.Context())
	defer load.Wait()
	defer stop()
	for first := range 2 {
		var clients []*http.Client
		for _, d := range nodes {
			clients = append(clients, d.client())
		}
		load.Go(func() {
			for i := first; loading.Err() == nil; i++ {
				if _, err := fetchPattern(clients[i/7%members], fmt.Sprint(origin.URL, "/5000/", i%urls)); err != nil {
					t.Error(err)
				}
				answered.Add(1)
			}
		})
	}
	awaitAnswers := func(more int64) {
		want := answered.Load() + more
		nodetest.Eventually(t, "the load goes on", func() bool { return answered.Load() >= want })
	}
	awaitAnswers(3 * urls)
	fetched := origin.Count()

	for _, secrets := range []string{old + fresh, fresh + old, fresh} {
		for i, d := range nodes {
			if logged := d.reloadWith(t, files[i], secrets); strings.Contains(logged, "cannot reload") {
				t.Fatal(logged)
			}
			awaitAnswers(20)
		}
	}
	nodetest.Eventually(t, "the node that was left out has no peers", func() bool { return askJSON[admin.Status](t, leftOut, "status").Peers == 0 })
	awaitAnswers(2 * urls)
	for i, d := range nodes {
		if peers := askJSON[admin.Status](t, d, "status").Peers; peers != members-1 {
			t.Errorf("node %d has %d peers", i, peers)
		}
	}
	if again := origin.Count() - fetched; again > 0 {
		t.Errorf("%d objects were fetched again", again)
	}
	t.Logf("%d requests for %d URLs took %d fetches", answered.Load(), urls, origin.Count())
}
