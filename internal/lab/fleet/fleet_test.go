package fleet

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"
	"testing/fstest"

	"github.com/pcache/pcache/internal/lab/replay"
)

func TestLimitsComeWithTheLineThatRaisesThem(t *testing.T) {
	proc := fstest.MapFS{ // Linux's defaults
		"sys/net/ipv4/neigh/default/gc_thresh2": {Data: []byte("512\n")},
		"sys/net/ipv4/neigh/default/gc_thresh3": {Data: []byte("1024\n")},
		"sys/fs/file-max":                       {Data: []byte("50000\n")},
		"sys/net/core/netdev_max_backlog":       {Data: []byte("1000\n")},
		"meminfo":                               {Data: []byte("MemTotal:       16777216 kB\nMemFree: 1 kB\n")},
	}
	if err := CheckLimits(proc, 10); err != nil {
		t.Errorf("ten nodes: %v", err)
	}
	said := fmt.Sprint(CheckLimits(proc, 200))
	_, line, _ := strings.Cut(said, "sudo sysctl -w ")
	for setting := range strings.FieldsSeq(line) {
		name, value, _ := strings.Cut(setting, "=")
		proc["sys/"+strings.ReplaceAll(name, ".", "/")].Data = []byte(value)
	}
	if err := CheckLimits(proc, 200); len(strings.Fields(line)) != 4 || err != nil {
		t.Errorf("after following\n%s\nthere remains: %v", said, err)
	}
	for nodes, want := range map[int]string{0: "from 1 to", MaxNodes + 1: "from 1 to", 600: "at most 512 nodes"} {
		if err := CheckLimits(proc, nodes); !strings.Contains(fmt.Sprint(err), want) {
			t.Errorf("%d nodes: %v", nodes, err)
		}
	}
	if err := CheckLimits(fstest.MapFS{}, 200); err != nil {
		t.Errorf("with no /proc: %v", err)
	}
}

func TestEnvKeepsWhatUsersWrote(t *testing.T) {
	for own, secrets := range map[string]int{"": 1, "PROXY_PORT=1": 1, "# PCACHE_SECRET=a\n": 1, "\ufeffPCACHE_SECRET=a\r\n": 0, "A=1\nexport PCACHE_SECRET = a": 0} {
		p := &Project{Dir: t.TempDir(), Name: "p"}
		path := filepath.Join(p.Dir, ".env")
		if err := os.WriteFile(path, []byte(own), 0o644); err != nil {
			t.Fatal(err)
		}
		for _, image := range []string{"first", "second"} {
			if err := p.WriteEnv(image); err != nil {
				t.Fatal(err)
			}
		}
		content, _ := os.ReadFile(path)
		added := regexp.MustCompile(`(?m)^PCACHE_SECRET=[0-9a-f]{64}$`).FindAll(content, -1)
		if text := string(content); !strings.HasPrefix(text, own) || len(added) != secrets || !strings.HasSuffix(text, "\nPROMETHEUS_IMAGE=first\n") {
			t.Errorf("%q became %q", own, text)
		}
	}
}

func TestCountsMustAgree(t *testing.T) {
	own := replay.Report{Requests: 1000, HitRatio: 0.8, OriginBytes: 5000}
	for counts, agree := range map[Counts]bool{
		{1000, 800, 5000}: true, {1000, 795, 5040}: true,
		{900, 720, 5000}: false, {1000, 780, 5000}: false, {1000, 800, 5100}: false, {}: false,
	} {
		if err := (Replayed{Report: own, Prometheus: counts}).Err(); (err == nil) != agree {
			t.Errorf("%+v: %v", counts, err)
		}
	}
}

func TestScalingDownUndoesScalingUp(t *testing.T) {
	for nodes := minDrillNodes; nodes <= MaxNodes; nodes++ {
		if up := nodes + portion(nodes, scaleUpShare); up-portion(up, scaleDownShare) != nodes {
			t.Errorf("%d nodes do not come back", nodes)
		}
	}
}

func TestATraceThatTheLoadCannotReadIsRefused(t *testing.T) {
	path := filepath.Join(t.TempDir(), "log")
	for mode, usable := range map[os.FileMode]bool{0o640: false, 0o644: true} {
		p := &Project{}
		if err := errors.Join(os.WriteFile(path, nil, mode), os.Chmod(path, mode)); err != nil {
			t.Fatal(err)
		}
		if err := p.UseTrace(path); (err == nil) != usable || slices.Contains(p.Env, "LOAD_FILE="+path) != usable {
			t.Errorf("%v: %v, %v", mode, p.Env, err)
		}
	}
}
