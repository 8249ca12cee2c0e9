package main

import (
	"encoding/json"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/pcache/pcache/internal/lab/plan"
)

func TestSim(t *testing.T) {
	base := []string{"sim", "--json", "--nodes=50", "--trace=zipf:1:20:2000"}
	for flags, want := range map[string]map[string]float64{
		"--overlay=chord --placement=path --replicas=333":           {"replicas": 333},
		"--overlay=pastry --replicas=5000":                          {"replicas": 20 * 49, "mean_hops": 0},
		"--overlay=symphony --target-hops=0":                        {"mean_hops": 0},
		"--placement=popcache --target-hops=9":                      {"replicas": 0},
		"--placement=daemon --interval=100 --weights=0,3 --nodes=2": {"max_over_mean": 1},
		"--interval=100 --keep-local --links=4 --nodes=1":           {"mean_hops": 0, "max_over_mean": 1},
	} {
		code, stdout, stderr := runLab(t, append(base, strings.Fields(flags)...)...)
		if wantJSON(t, stdout, want); code != 0 {
			t.Errorf("%s: exit %d: %s", flags, code, stderr)
		}
	}
	for flags, want := range map[string]string{
		"--overlay=can": "kademlia", "--nodes=0": "--nodes", "--replicas=-1": "--replicas", "--keep-local": "--interval",
		"--replicas=1 --target-hops=1": "--target-hops", "--target-hops=NaN": "--target-hops",
		"--placement=daemon": "--interval", "--weights=1": "daemon", "--placement=daemon --interval=9 --weights=0,0": "not all 0",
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

func TestPlanForMachinesOfSeveralSizes(t *testing.T) {
	hits := func(flags ...string) float64 {
		var p plan.Plan
		code, stdout, stderr := runLab(t, append([]string{"plan", "--json", "--trace=zipf:0:2000:40000", "--stores=1MiB", "--budgets=0"}, flags...)...)
		if err := json.Unmarshal([]byte(stdout), &p); code != 0 || err != nil {
			t.Fatalf("exit %d, %v: %s", code, err, stderr)
		}
		return p.Chosen.HitRatio
	}
	if unequal, one, small := hits("--nodes=4", "--weights=1,1,2,8"), hits("--nodes=1", "--weights=12"), hits("--nodes=4"); unequal < 0.8*one || unequal < 2*small {
		t.Errorf("hit ratios: %.2f on unequal machines, %.2f on one of their summed size, %.2f on small ones", unequal, one, small)
	}
}
