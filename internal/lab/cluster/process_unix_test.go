//go:build unix

package cluster

import (
	"path/filepath"
	"strings"
	"testing"
	"time"
)

func shellNode(t *testing.T, script string) (*Node, *process) {
	t.Helper()
	n := &Node{Log: filepath.Join(t.TempDir(), "log")}
	p, err := startProcess("sh", []string{"-c", script}, nil, n.Log)
	if err != nil {
		t.Fatal(err)
	}
	n.process.Store(p)
	t.Cleanup(n.Kill)
	return n, p
}

func TestUnaskedExitQuotesTheLog(t *testing.T) {
	n, p := shellNode(t, "echo no such flag >&2; exit 3")
	<-p.done
	n.Kill()
	if err := n.Err(); err == nil || !strings.Contains(err.Error(), "exit status 3") || !strings.Contains(err.Error(), "no such flag") {
		t.Errorf("got %v", err)
	}
}

func TestKillIsNoError(t *testing.T) {
	n, _ := shellNode(t, "exec sleep 60")
	n.Kill()
	if n.live() || n.Err() != nil {
		t.Errorf("live %v, error %v", n.live(), n.Err())
	}
}

func TestFrozenProcessStillGetsToExit(t *testing.T) {
	n, p := shellNode(t, "exec sleep 60")
	if err := n.Freeze(); err != nil || n.live() {
		t.Fatalf("live %v, error %v", n.live(), err)
	}
	p.stop(30 * time.Second)
	if got := p.cmd.ProcessState.String(); got != "signal: terminated" || n.Err() != nil {
		t.Errorf("ended by %s, error %v", got, n.Err())
	}
}
