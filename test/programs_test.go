// Package test drives the built programs, as people do.
package test

import (
	"bytes"
	"encoding/json"
	"fmt"
	"net/http"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strings"
	"syscall"
	"testing"

	"github.com/pcache/pcache/internal/nodetest"
)

// bin holds the programs, installed as the README says.
var bin string

func TestMain(m *testing.M) {
	var err error
	if bin, err = os.MkdirTemp("", "pcache-bin"); err == nil {
		install := exec.Command("go", "install", "-race=false", "-trimpath", "../cmd/...") // as they are released
		install.Env, install.Stderr = append(os.Environ(), "GOBIN="+bin, "CGO_ENABLED=0"), os.Stderr
		err = install.Run()
	}
	code := 1
	if err == nil {
		code = m.Run()
	} else {
		fmt.Fprintln(os.Stderr, "installing the programs:", err)
	}
	_ = os.RemoveAll(bin)
	os.Exit(code)
}

func program(t *testing.T, name string, args ...string) *exec.Cmd {
	cmd := exec.Command(filepath.Join(bin, name), args...)
	cmd.Dir = t.TempDir()
	return cmd
}

// output runs a command that must succeed.
func output(t *testing.T, cmd *exec.Cmd) string {
	t.Helper()
	var stderr bytes.Buffer
	cmd.Stderr = &stderr
	out, err := cmd.Output()
	if err != nil {
		t.Fatalf("%s: %v\n%s%s", cmd, err, out, &stderr)
	}
	return string(out)
}

// daemon is a pcached process, on ports that the system chose.
type daemon struct {
	*exec.Cmd
	Proxy, Admin, Peer string
}

func startDaemon(t *testing.T, env []string, args ...string) *daemon {
	t.Helper()
	return startDaemonUnder(t, nil, env, args...)
}

// startDaemonUnder has another command, if there is one, run the daemon's.
func startDaemonUnder(t *testing.T, launcher, env []string, args ...string) *daemon {
	t.Helper()
	d := &daemon{Cmd: program(t, "pcached", append([]string{
		"--listen=127.0.0.1:0", "--admin=127.0.0.1:0", "--peer-listen=127.0.0.1:0", "--log-format=json", "--dir=" + t.TempDir(),
	}, args...)...)}
	if launcher != nil {
		d.Path, d.Args = launcher[0], append(launcher, d.Args...)
	}
	log, err := os.Create(filepath.Join(d.Dir, "log"))
	if err != nil {
		t.Fatal(err)
	}
	defer log.Close()
	d.Env, d.Stderr = append(os.Environ(), env...), log
	if err := d.Start(); err != nil {
		t.Fatal(err)
	}
	t.Cleanup(d.kill)
	serving := regexp.MustCompile(`\{.*"msg":"serving".*\}\n`)
	nodetest.Eventually(t, "pcached serves", func() bool {
		text, _ := os.ReadFile(log.Name())
		if bytes.HasPrefix(text, []byte("pcached:")) {
			t.Fatalf("%s", text)
		}
		var ports struct{ Proxy, Admin, Peer string }
		err := json.Unmarshal(serving.Find(text), &ports)
		d.Proxy, d.Admin, d.Peer = ports.Proxy, ports.Admin, ports.Peer
		return err == nil
	})
	return d
}

func (d *daemon) kill() {
	_ = d.Process.Kill()
	_ = d.Wait()
}

func (d *daemon) client() *http.Client { return nodetest.Through(d.Proxy) }

func TestTwoMachines(t *testing.T) {
	origin := nodetest.StartOrigin(t, nodetest.Fresh())
	url := origin.URL + "/a"
	env := []string{"PCACHE_SECRET=" + strings.TrimSpace(output(t, program(t, "pcached", "secret"))), "PCACHE_ALLOW_ORIGINS=127.0.0.0/8"}
	first := startDaemon(t, env)
	second := startDaemon(t, env, "--join", first.Peer)
	ask := func(d *daemon, args ...string) string {
		return output(t, program(t, "pcached", append(args, "--admin", d.Admin)...))
	}
	nodetest.Eventually(t, "both know each other", func() bool {
		return strings.Contains(ask(first, "status"), "1 in the table") && strings.Contains(ask(second, "status", "--json"), `"peers":1,`)
	})

	for i, d := range []*daemon{first, second} {
		resp, err := d.client().Get(url)
		if err != nil {
			t.Fatal(err)
		}
		_ = resp.Body.Close()
		if status := resp.Header.Get("Cache-Status"); strings.Contains(status, "hit") != (i == 1) || origin.Count() != 1 {
			t.Errorf("request %d: %s, after %d origin requests", i, status, origin.Count())
		}
	}
	if located := ask(second, "locate", url); !regexp.MustCompile(`(?s)home +12D.*version +\d+.*rate +\d.*holders +[12]`).MatchString(located) {
		t.Errorf("locate printed:\n%s", located)
	}
	if purged := ask(first, "purge", url); !regexp.MustCompile(`nodes +2`).MatchString(purged) {
		t.Errorf("purge printed:\n%s", purged)
	}
}

func TestSIGTERMDrainsAndExitsZero(t *testing.T) {
	finish := make(chan struct{})
	origin := nodetest.StartOrigin(t, func(w http.ResponseWriter, r *http.Request) {
		_ = http.NewResponseController(w).Flush()
		select {
		case <-finish:
			_, _ = fmt.Fprint(w, "whole")
		case <-r.Context().Done():
		}
	})
	d := startDaemon(t, nil)
	resp, err := d.client().Get(origin.URL)
	if err != nil {
		t.Fatal(err)
	}
	defer resp.Body.Close()
	if err := d.Process.Signal(syscall.SIGTERM); err != nil {
		t.Fatal(err)
	}
	nodetest.Eventually(t, "new clients are refused", func() bool {
		refused, err := d.client().Get(origin.URL)
		if err == nil {
			_ = refused.Body.Close()
		}
		return err != nil
	})
	close(finish)
	var body bytes.Buffer
	if _, err := body.ReadFrom(resp.Body); err != nil || body.String() != "whole" {
		t.Errorf("the request under way got %q, %v", &body, err)
	}
	if err := d.Wait(); err != nil {
		t.Errorf("pcached ended with %v", err)
	}
}

func TestBadStartNamesTheSetting(t *testing.T) {
	running := startDaemon(t, nil)
	for setting, args := range map[string][]string{
		"--memory": {"--memory", "lots"},
		"--join":   {"--join", "127.0.0.1:1"},
		"--listen": {"--listen", running.Proxy, "--dir", t.TempDir()},
		"--admin":  {"status", "--admin", running.Proxy},
	} {
		if out, err := program(t, "pcached", args...).CombinedOutput(); err == nil || !strings.Contains(string(out), setting) {
			t.Errorf("pcached %v: %v, %q", args, err, out)
		}
	}
}

func TestLabCluster(t *testing.T) {
	for _, perProcess := range []string{"1", "3"} {
		t.Run(perProcess+" to a process", func(t *testing.T) { checkLabCluster(t, perProcess) })
	}
}

func checkLabCluster(t *testing.T, perProcess string) {
	var report struct {
		Requests, URLs, Wrong, Failed int
		OriginFetches                 int     `json:"origin_fetches"`
		MeanHops                      float64 `json:"mean_hops"`
	}
	out := output(t, program(t, "pcache-lab", "cluster", "--nodes", "5", "--per-process", perProcess, "--trace", "zipf:1:300:2000", "--json", "--", "--interval", "1s"))
	if err := json.Unmarshal([]byte(out), &report); err != nil {
		t.Fatal(err)
	}
	if report.Requests != 2000 || report.Wrong+report.Failed > 0 || report.OriginFetches != report.URLs || report.MeanHops <= 0 || report.MeanHops >= 1 {
		t.Errorf("%+v", report)
	}
}
