package main

import (
	"encoding/json"
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"
)

const mebibyte = 1 << 20

func squidLine(result string, size int64, method, url string) string {
	return fmt.Sprintf("1700000000.123 45 192.0.2.7 %s %d %s %s - HIER_DIRECT/192.0.2.1 -\n", result, size, method, url)
}

type plannedOption struct {
	Store    int64 `json:"store_bytes"`
	Saved    int64 `json:"saved_bytes"`
	TooLarge int   `json:"too_large"`
}

type planned struct {
	Options []plannedOption
	Chosen  plannedOption
	text    string
}

func planFor(t *testing.T, log string, args ...string) (p planned) {
	t.Helper()
	path := filepath.Join(t.TempDir(), "log")
	if err := os.WriteFile(path, []byte(log), 0o600); err != nil {
		t.Fatal(err)
	}
	args = append([]string{"plan", "--trace", path, "--nodes", "30", "--budgets", "0"}, args...)
	code, stdout, stderr := runLab(t, append(args, "--json")...)
	if err := json.Unmarshal([]byte(stdout), &p); code != 0 || err != nil {
		t.Fatalf("exit %d, %v: %s", code, err, stderr)
	}
	_, p.text, _ = runLab(t, args...)
	return p
}

func TestPlanFitsLargeFilesAndSavesNoBodyOnA304(t *testing.T) {
	var log string
	for _, size := range []int64{22, 50, 82} {
		url := fmt.Sprint("http://a.example/", size)
		unchanged := strings.Repeat(squidLine("TCP_MISS/304", 300, "GET", url), 30)
		log += unchanged + strings.Repeat(squidLine("TCP_MISS/200", size*mebibyte, "GET", url), 2) +
			squidLine("TCP_MISS_ABORTED/200", mebibyte, "GET", url) + unchanged
	}
	const saved = (22 + 50 + 82 + 3) * mebibyte
	if p := planFor(t, log); p.Chosen.Saved != saved || p.Options[0].Store < 22*mebibyte || p.Chosen.Store*7/8 < 82*mebibyte {
		t.Errorf("want %d saved in a store that fits:\n%s", saved, p.text)
	}
	// The daemon gives one file 7/8 of a store at most.
	p := planFor(t, log, "--stores", "90MiB")
	if p.Chosen.Saved != saved-83*mebibyte || p.Chosen.TooLarge != 1 || !strings.Contains(p.text, "too large") {
		t.Errorf("with a store that the largest file does not fit:\n%s", p.text)
	}
}

func TestPlanFitsManyTinyFiles(t *testing.T) {
	var log strings.Builder
	for i := range 6000 {
		log.WriteString(squidLine("TCP_MISS/200", 100, "GET", fmt.Sprint("http://a.example/", i%3000)))
	}
	if p := planFor(t, log.String()); p.Chosen.Saved < 3000*100*98/100 {
		t.Errorf("want nearly every second request saved:\n%s", p.text)
	}
}

func TestPlanReportsTunnels(t *testing.T) {
	tunnels := squidLine("TCP_TUNNEL/200", 500, "CONNECT", "Files.PythonHosted.org:443") +
		squidLine("TCP_TUNNEL/200", 300, "CONNECT", "files.corp.example:8443") +
		squidLine("TCP_TUNNEL/200", 50, "CONNECT", "ssh.example:22") +
		squidLine("TCP_TUNNEL/200", 50, "CONNECT", "\x1b[2Jodd.example:443") +
		squidLine("TCP_DENIED/403", 0, "CONNECT", "denied.example:443")
	for log, share := range map[string]string{
		tunnels: "100.0% of the log's bytes",
		tunnels + squidLine("TCP_MISS/200", 100, "GET", "http://a.example/"): "90.0% of the log's bytes",
	} {
		text := planFor(t, log).text
		for _, want := range []string{share, "files.pythonhosted.org", "files.corp.example", "--intercept pypi\n"} {
			if !strings.Contains(text, want) {
				t.Errorf("want %q in:\n%s", want, text)
			}
		}
		for _, unwanted := range []string{"ssh.example", "odd.example", "denied.example"} {
			if strings.Contains(text, unwanted) {
				t.Errorf("%s is listed:\n%s", unwanted, text)
			}
		}
	}
}
