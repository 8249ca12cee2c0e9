package cluster

import (
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
)

func TestUsersFlagsComeLast(t *testing.T) {
	n := &Node{Dir: "d", Proxy: "h:1", Admin: "h:2", Peer: "h:3", flags: []string{"--policy", "off"}}
	const own = "--dir d --listen h:1 --admin h:2 --peer-listen h:3 --allow-origins 127.0.0.0/8"
	for want, join := range map[string][]string{
		own + " --policy off":                nil,
		own + " --join h:4,h:5 --policy off": {"h:4", "h:5"},
	} {
		if got := strings.Join(arguments(n, join), " "); got != want {
			t.Errorf("got %q, want %q", got, want)
		}
	}
}

func TestEnvironment(t *testing.T) {
	got := environment([]string{
		"PATH=/bin", "PCACHE_SECRET=real", "PCACHE_JOIN=office:4128", "http_proxy=x", "HTTPS_PROXY=x", "NO_PROXY=x", "GOGC=50", "A=b_PROXY",
	}, "lab")
	if want := []string{"PATH=/bin", "GOGC=50", "A=b_PROXY", "PCACHE_SECRET=lab"}; !slices.Equal(got, want) {
		t.Errorf("got %v, want %v", got, want)
	}
}

func TestStartRefuses(t *testing.T) {
	t.Setenv("PATH", t.TempDir())
	for want, cfg := range map[string]Config{
		"nodes must be":      {Nodes: 0},
		"leave out --listen": {Nodes: 2, Flags: []string{"--listen=:3128"}},
		"leave out --dir":    {Nodes: 2, Flags: []string{"--links", "0", "--dir", "d"}},
		"go install":         {Nodes: 2},
		"cannot run":         {Nodes: 2, Pcached: filepath.Join(t.TempDir(), "missing")},
	} {
		if _, err := Start(t.Context(), cfg); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("got %v, want %q", err, want)
		}
	}
}

func TestLogTailIsBounded(t *testing.T) {
	n := &Node{Log: filepath.Join(t.TempDir(), "log")}
	if err := os.WriteFile(n.Log, []byte(strings.Repeat("chatter\n", 5000)+"last words\n"), 0o600); err != nil {
		t.Fatal(err)
	}
	if got := n.logTail(); !strings.HasSuffix(got, "last words") || strings.Count(got, "\n") != tailLines {
		t.Errorf("got %q", got)
	}
}
