package main

import (
	"os"
	"path/filepath"
	"strings"
	"testing"
)

func TestSim(t *testing.T) {
	base := []string{"sim", "--json", "--nodes=50", "--trace=zipf:1:20:2000"}
	for flags, want := range map[string]map[string]float64{
		"--overlay=chord --placement=path --replicas=333": {"replicas": 333},
		"--overlay=pastry --replicas=5000":                {"replicas": 20 * 49, "mean_hops": 0},
		"--overlay=symphony --target-hops=0":              {"mean_hops": 0},
		"--placement=popcache --target-hops=9":            {"replicas": 0},
		"--interval=100 --keep-local --links=4 --nodes=1": {"mean_hops": 0, "max_over_mean": 1},
	} {
		code, stdout, stderr := runLab(t, append(base, strings.Fields(flags)...)...)
		if wantJSON(t, stdout, want); code != 0 {
			t.Errorf("%s: exit %d: %s", flags, code, stderr)
		}
	}
	for flags, want := range map[string]string{
		"--overlay=can": "kademlia", "--nodes=0": "--nodes", "--replicas=-1": "--replicas", "--keep-local": "--interval",
		"--replicas=1 --target-hops=1": "--target-hops", "--target-hops=NaN": "--target-hops",
	} {
		if code, _, stderr := runLab(t, append(base, strings.Fields(flags)...)...); code != exitUsage || !strings.Contains(stderr, want) {
			t.Errorf("%s: exit %d: %s", flags, code, stderr)
		}
	}
}

func TestPaper(t *testing.T) {
	out := filepath.Join(t.TempDir(), "new")
	code, stdout, stderr := runLab(t, "paper", "index", "--small", "--seeds=1", "--out", out)
	if plots, _ := filepath.Glob(filepath.Join(out, "*.svg")); code != 0 || len(plots) != 3 || !strings.Contains(stdout, "README.md") {
		t.Errorf("exit %d, plots %v: %s%s", code, plots, stdout, stderr)
	}
}

func TestPlan(t *testing.T) {
	path := filepath.Join(t.TempDir(), "access.log")
	line := "1700000000.123 45 192.0.2.7 TCP_MISS/200 1000000 GET http://a.example/ - HIER_DIRECT/192.0.2.1 text/html\n"
	if err := os.WriteFile(path, []byte(strings.Repeat(line, 4)), 0o600); err != nil {
		t.Fatal(err)
	}
	code, stdout, stderr := runLab(t, "plan", "--trace", path, "--nodes=3", "--stores=2MiB,100KB")
	if code != 0 || !strings.Contains(stdout, "75.0% (2.9 MiB)") || !strings.Contains(stdout, "pcached --disk 2MiB") {
		t.Errorf("exit %d: %s%s", code, stdout, stderr)
	}
}
