package proxy_test

import (
	"bufio"
	"errors"
	"io"
	"net/http"
	"net/netip"
	"os"
	"strings"
	"testing"
	"time"

	"github.com/pcache/pcache/internal/node"
	"github.com/pcache/pcache/internal/nodetest"
	"github.com/pcache/pcache/internal/proxy"
	"github.com/pcache/pcache/internal/rules"
)

func TestReloadChangesTheGuards(t *testing.T) {
	t.Parallel()
	office := []netip.Prefix{netip.MustParsePrefix("192.0.2.0/24")}
	n, origin := nodetest.Start(t, func(cfg *node.Config) { cfg.AllowClients = office }), nodetest.StartOrigin(t, nodetest.Fresh())
	defer proxy.Pretend(n.ProxyAddr(), "192.0.2.9")()
	if got := n.Get(origin.URL + "/a"); got.Body != "/a" {
		t.Fatalf("%d %s", got.Status, got.CacheStatus())
	}
	// Neither the stored copy nor the open connection to the origin gets past the new guard.
	n.Change(func(cfg *node.Config) { cfg.AllowOrigins = nil })
	if got := n.Get(origin.URL + "/a"); got.Status != http.StatusForbidden || origin.Count() != 1 {
		t.Errorf("%d %s", got.Status, got.CacheStatus())
	}

	conn := n.Dial()
	_, _ = io.WriteString(conn, "OPTIONS "+origin.URL+"/ HTTP/1.1\r\nHost: a\r\nMax-Forwards: 0\r\n\r\n")
	responses := bufio.NewReader(conn)
	if _, err := http.ReadResponse(responses, nil); err != nil {
		t.Fatal(err)
	}
	n.Change(func(cfg *node.Config) { cfg.AllowClients = nil })
	if _, err := responses.ReadByte(); err == nil || errors.Is(err, os.ErrDeadlineExceeded) {
		t.Errorf("the connection of a client that is no longer allowed: %v", err)
	}
}

func TestReloadChangesRulesHostsAndLimits(t *testing.T) {
	t.Parallel()
	origin := nodetest.StartSecureOrigin(t, false, func(w http.ResponseWriter, _ *http.Request) { _, _ = io.WriteString(w, "file") })
	n := nodetest.Start(t, origin.Trusted)
	n.Change(nodetest.WithRules(t, []string{"127.0.0.1"}, rules.Spec{Hosts: []string{"127.0.0.1"}, Lifetime: "1h"}))
	if n.Trust(n.TLS(), false).Get(origin.URL); !n.Get(origin.URL).Hit() {
		t.Error("the new host and rule have no effect")
	}
	n.Change(func(cfg *node.Config) { cfg.HeaderTimeout = time.Millisecond })
	conn := n.Dial()
	_, _ = io.WriteString(conn, "GET ")
	_ = conn.SetDeadline(time.Now().Add(node.Defaults().HeaderTimeout / 2))
	if answer, err := io.ReadAll(conn); errors.Is(err, os.ErrDeadlineExceeded) || len(answer) > 0 && !strings.Contains(string(answer), "of 1ms") {
		t.Errorf("a slow client gets %q, %v", answer, err)
	}
}
