package test

import (
	"io"
	"net"
	"net/http"
	"strconv"
	"strings"
	"sync"
	"sync/atomic"
	"testing"

	"github.com/pcache/pcache/internal/nodetest"
)

func TestTheLimitOnOpenFilesIsNamed(t *testing.T) {
	const limit, misses, idlers = 256, 130, 300
	finish := make(chan struct{})
	var settled atomic.Int32
	origin := nodetest.StartOrigin(t, func(w http.ResponseWriter, r *http.Request) {
		if r.URL.Path != "/" {
			settled.Add(1)
			<-finish
		}
		nodetest.Fresh()(w, r)
	})
	release := sync.OnceFunc(func() { close(finish) })
	defer release()
	d := startDaemonUnder(t, []string{"/bin/sh", "-c", `ulimit -n ` + strconv.Itoa(limit) + ` && exec "$@"`, "sh"}, nil)
	// get reports whether the request was refused, in the only way that it may be.
	get := func(path string) (refused bool) {
		client := d.client()
		defer client.CloseIdleConnections()
		resp, err := client.Get(origin.URL + path)
		if err != nil {
			t.Error(err)
			return true
		}
		defer resp.Body.Close()
		page, _ := io.ReadAll(resp.Body)
		refused = resp.StatusCode == http.StatusServiceUnavailable && strings.Contains(string(page), "open files for its limit of 256")
		if !refused && string(page) != path {
			t.Errorf("%s: %s", resp.Status, page)
		}
		return resp.StatusCode != http.StatusOK
	}
	rest := func() (conns []net.Conn) {
		for range idlers {
			conn, err := net.Dial("tcp", d.Proxy)
			must(t, err)
			t.Cleanup(func() { _ = conn.Close() })
			conns = append(conns, conn)
		}
		if !get("/") {
			t.Error("a client beyond the limit was served")
		}
		return conns
	}

	var clients sync.WaitGroup
	for i := range misses {
		clients.Go(func() {
			if get("/" + strconv.Itoa(i)) {
				settled.Add(1)
			}
		})
	}
	nodetest.Eventually(t, "each miss waits at the origin or is refused", func() bool { return settled.Load() >= misses })
	idle := rest()
	release()
	clients.Wait()
	if served := origin.Count(); served == misses || served < misses/2 {
		t.Errorf("%d of %d misses were served", served, misses)
	}
	for _, conn := range append(idle, rest()...) {
		_ = conn.Close()
	}
	nodetest.Eventually(t, "clients are served again", func() bool { return !get("/") })
}
