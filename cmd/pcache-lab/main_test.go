package main

import (
	"encoding/json"
	"io"
	"net/http"
	"net/http/httptest"
	"net/http/httputil"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/pcache/pcache/internal/lab/origin"
)

func runLab(t *testing.T, args ...string) (code int, stdout, stderr string) {
	t.Helper()
	var out, errs strings.Builder
	code = run(t.Context(), args, &out, &errs)
	return code, out.String(), errs.String()
}

// wantJSON checks that text is one JSON object with at least these numbers.
func wantJSON(t *testing.T, text string, want map[string]float64) {
	t.Helper()
	var got map[string]any
	if err := json.Unmarshal([]byte(text), &got); err != nil {
		t.Fatalf("%q: %v", text, err)
	}
	for key, value := range want {
		if got[key] != value {
			t.Errorf("%s is %v, want %v", key, got[key], value)
		}
	}
}

func TestTrace(t *testing.T) {
	path := filepath.Join(t.TempDir(), "log")
	if err := os.WriteFile(path, []byte("m 1 1 \"/a\" 5 0.1\noops\nm 1 2 \"/b\" 5 0.1\n"), 0o600); err != nil {
		t.Fatal(err)
	}
	code, stdout, stderr := runLab(t, "trace", path, "--json", "--seed", "3")
	wantJSON(t, stdout, map[string]float64{"requests": 2, "urls": 2, "top": 1, "entropy_bits": 1, "skipped": 1})
	if code != 0 || !strings.Contains(stderr, "line 2 ") {
		t.Errorf("exit %d: %s", code, stderr)
	}
	if _, stdout, _ := runLab(t, "trace", "zipf:1:1:1500"); !strings.Contains(stdout, "1,500") {
		t.Errorf("for people: %s", stdout)
	}
}

func TestReplay(t *testing.T) {
	server, err := origin.Start("127.0.0.1:0")
	if err != nil {
		t.Fatal(err)
	}
	defer func() { _ = server.Close() }()
	relay := httptest.NewServer(&httputil.ReverseProxy{Rewrite: func(*httputil.ProxyRequest) {}})
	defer relay.Close()
	liar := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) {
		_, _ = io.WriteString(w, "something else")
	}))
	defer liar.Close()
	args := []string{"replay", "--json", "--trace", "zipf:1:5:20", "--origin", server.URL + "/", "--proxies"}

	code, stdout, stderr := runLab(t, append(args, relay.URL+","+relay.Listener.Addr().String())...)
	wantJSON(t, stdout, map[string]float64{"requests": 20, "wrong": 0, "failed": 0, "origin_fetches": 20, "hit_ratio": 0})
	if code != 0 || stderr != "" {
		t.Errorf("exit %d: %s", code, stderr)
	}

	code, stdout, stderr = runLab(t, append(args, liar.URL)...)
	wantJSON(t, stdout, map[string]float64{"requests": 20, "wrong": 20, "failed": 0})
	if code != exitFailure || !strings.Contains(stderr, "14 bytes instead of 8192") {
		t.Errorf("exit %d: %s", code, stderr)
	}
}

func TestFlagsAfterDashesGoToTheNodes(t *testing.T) {
	var cli commandLine
	flags := []string{"--keep-local=false", "--intercept", "a.example,b.example", "--seed", "-h"}
	if _, err := newParser(&cli, io.Discard, io.Discard).Parse(append([]string{"cluster", "--nodes", "3", "--seed", "7", "--"}, flags...)); err != nil {
		t.Fatal(err)
	}
	if !slices.Equal(cli.Cluster.Flags, flags) || cli.Seed != 7 {
		t.Errorf("got flags %q and seed %d", cli.Cluster.Flags, cli.Seed)
	}
}

func TestMistakesAreExplained(t *testing.T) {
	for line, want := range map[string]string{
		"trace no-such-file":      "no-such-file",
		"trace main.go":           "Combined Log Format",
		"origin --listen nowhere": "missing port",
		"replay":                  "--proxies",
		"replay --trace zipf:1:1:1 --origin 127.0.0.1 --proxies 3128": "host:port",
		"cluster --nodes 0":                                    "nodes must be",
		"cluster --nodes 2 --policy off":                       "--policy",
		"cluster --nodes 2 --trace zipf:1":                     "zipf:ALPHA",
		"cluster --nodes 2 --trace zipf:1:1:1 --concurrency 0": "--concurrency",
	} {
		code, stdout, stderr := runLab(t, append(strings.Fields(line), "--json")...)
		if code == 0 || stdout != "" || !strings.Contains(stderr, want) {
			t.Errorf("%s: exit %d, stdout %q, stderr %q; want %q", line, code, stdout, stderr, want)
		}
	}
}
