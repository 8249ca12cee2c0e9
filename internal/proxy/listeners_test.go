package proxy_test

import (
	"net"
	"net/http"
	"strings"
	"testing"

	"github.com/pcache/pcache/internal/node"
	"github.com/pcache/pcache/internal/nodetest"
)

func twoAddresses(cfg *node.Config) { cfg.Listen = "127.0.0.1:0,127.0.0.1:0" }

func getThrough(t *testing.T, proxy, url string) *http.Response {
	t.Helper()
	client := nodetest.Through(proxy)
	defer client.CloseIdleConnections()
	resp, err := client.Get(url)
	must(t, err)
	must(t, resp.Body.Close())
	return resp
}

func TestSeveralAddressesAreOneProxy(t *testing.T) {
	origin := nodetest.StartOrigin(t, nodetest.Fresh())
	n := nodetest.Start(t, twoAddresses)
	first, second := n.ProxyAddrs()[0].String(), n.ProxyAddrs()[1].String()
	n.Get(origin.URL + "/a")
	if got := getThrough(t, second, origin.URL+"/a").Header.Get("Cache-Status"); !strings.Contains(got, "; hit") {
		t.Errorf("the second address says %s", got)
	}
	if got := n.Get("http://" + second + "/"); got.Status != http.StatusLoopDetected || !strings.Contains(got.Body, "own") {
		t.Errorf("a request from one address to the other: %+v", got)
	}
	if got := n.Status().Proxy; got != first {
		t.Errorf("the status names %s, want %s", got, first)
	}
	n.Stop()
	if conn, err := net.Dial("tcp", second); err == nil {
		_ = conn.Close()
		t.Error("the second address outlives the node")
	}
}

func TestSeveralAddressesShareMaxConnections(t *testing.T) {
	origin := nodetest.StartOrigin(t, nodetest.Fresh())
	n := nodetest.Start(t, twoAddresses, func(cfg *node.Config) { cfg.MaxConnections = 1 })
	n.Get(origin.URL) // its connection stays open
	if got := getThrough(t, n.ProxyAddrs()[1].String(), origin.URL); got.StatusCode != http.StatusServiceUnavailable {
		t.Errorf("a second connection got %s", got.Status)
	}
}
