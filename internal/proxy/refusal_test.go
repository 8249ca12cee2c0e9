package proxy_test

import (
	"io"
	"net/netip"
	"strings"
	"testing"
	"time"

	"github.com/pcache/pcache/internal/node"
	"github.com/pcache/pcache/internal/nodetest"
	"github.com/pcache/pcache/internal/proxy"
)

func TestRefusedRequests(t *testing.T) {
	t.Parallel()
	r, long := newRig(t), strings.Repeat
	own := func(text string) string { return strings.ReplaceAll(text, "HOST", r.ProxyAddr().String()) }
	for name, c := range map[string]struct {
		request string
		status  int
		says    string
	}{
		"9112 §3 long URL":          {request("GET", "/"+long("a", 64<<10)), 414, "65536"},
		"9112 §3 endless URL":       {"GET http://HOST/" + long("a", 1<<20), 414, "65536"},
		"6585 §5 large header":      {request("GET", "/", "A: "+long("a", 128<<10)), 431, "131072"},
		"6585 §5 endless header":    {"GET http://HOST/ HTTP/1.1\nA: " + long("a", 1<<20), 431, "131072"},
		"6585 §5 many fields":       {request("GET", "/", long("A: 1\n", 1000)+"B: 1"), 431, "1000 fields"},
		"9112 §6.1 both framings":   {request("POST", "/", "Content-Length: 3", "Transfer-Encoding: chunked") + "0\n\n", 400, "Transfer-Encoding"},
		"9112 §6.1 chunked 1.0":     {"POST http://HOST/ HTTP/1.0\nTransfer-Encoding: chunked\n\n0\n\n", 400, "Transfer-Encoding"},
		"9112 §6.1 unknown coding":  {request("POST", "/", "Transfer-Encoding: x"), 501, ""},
		"9112 §6.3 two lengths":     {request("POST", "/", "Content-Length: 1", "Content-Length: 2"), 400, ""},
		"9112 §5.1 space":           {request("GET", "/", "A : 1"), 400, ""},
		"9112 §3.2.2 not absolute":  {"OPTIONS * HTTP/1.1\nHost: a\n\n", 400, "This is a proxy"},
		"9110 §4.2.1 no host":       {"GET http:///<b> HTTP/1.1\nHost: a\n\n", 400, "&lt;b&gt;"},
		"9110 §15.6.2 other scheme": {"GET ftp://HOST/ HTTP/1.1\nHost: a\n\n", 501, "ftp"},
		"9112 §3.2.3 no port":       {"CONNECT 127.0.0.1 HTTP/1.1\n\n", 400, "host:port"},
		"9110 §7.6.3 loop":          {own(request("GET", "/")), 508, "loop"},
		"9110 §7.6.3 tunnel loop":   {own(connect), 508, "loop"},
		// No resolver is asked about what cannot be a domain name.
		"9209 §2.3.2 DNS": {"GET http://<b>..invalid/ HTTP/1.1\nHost: a\n\n", 502, "DNS lookup of &lt;b&gt;"},
	} {
		t.Run(name, func(t *testing.T) { r.with(t).ask(c.request).answer(c.status, c.says) })
	}
}

func TestLargestRequestPasses(t *testing.T) {
	t.Parallel()
	r := newRig(t)
	path := "/" + strings.Repeat("a", 64<<10-len("http://"+r.host+"/"))
	field := "A: " + strings.Repeat("a", 130)
	client, origin := r.begin(request("GET", path, strings.Repeat(field+"\n", 999)+field))
	origin.send(okay)
	client.answer(200, "ok")
}

// RFC 9110 §7.6.3.
func TestLoopThroughAnotherProxy(t *testing.T) {
	t.Parallel()
	r := newRig(t)
	r.ask(request("GET", "/"))
	name := pseudonym.FindString(strings.Join(r.accept().head(), "\n"))
	r.ask(request("GET", "/", "Via: 1.1 "+name+", 1.1 other")).answer(508, "already passed")
}

// RFC 9112 §6.3, RFC 9209 §2.3.
func TestOriginFailures(t *testing.T) {
	t.Parallel()
	r := newRig(t)
	for _, sent := range []string{
		"<b>\n\n", "HTTP/1.1 20 OK\n\n", "HTTP/1.1 099 Low\n\n", "HTTP/1.1 200 OK\nA", "HTTP/1.1 200 OK\nContent-Length: 1\x00\n\nab", "HTTP/1.1 200 OK\nContent-Encoding: gzip\x7f\n\nab",
		"HTTP/1.1 200 OK\nContent-Length: 1\nContent-Length: 2\n\nab", "HTTP/1.1 200 OK\nContent-Length: -1\n\n",
		"HTTP/1.1 200 OK\nTransfer-Encoding : chunked\n\n0\n\n", "HTTP/1.0 200 OK\nTransfer-Encoding: chunked\n\n0\n\n",
		"HTTP/1.1 101 Switching Protocols\nConnection: Upgrade\nUpgrade: x\n\n", "HTTP/1.1 200 OK\nA: " + strings.Repeat("a", 256<<10) + "\n\n",
	} {
		client, origin := r.begin(request("GET", "/"))
		_, _ = io.WriteString(origin, origin.expand(sent)) // the node may hang up first
		origin.hangUp()
		if page, _ := io.ReadAll(client.open(502).Body); strings.Contains(string(page), "<b>") {
			t.Errorf("not escaped: %s", page)
		}
	}
	client := r.ask("GET https://HOST/ HTTP/1.1\nHost: a\n\n")
	r.accept().send(okay)
	client.answer(502, "TLS handshake")

	// The port of a connection's near end is taken, yet nothing listens there.
	r.host = client.LocalAddr().String()
	for _, text := range []string{request("GET", "/"), connect} {
		if got := r.ask(text).answer(502, "refused").Header.Get("Proxy-Status"); got != "pcache; error=connection_refused" {
			t.Errorf("Proxy-Status: %s", got)
		}
	}
}

// RFC 9110 §15.5.9, §15.6.5.
func TestTimeouts(t *testing.T) {
	t.Parallel()
	const short = 300 * time.Millisecond
	t.Run("header", func(t *testing.T) {
		r := newRig(t, func(cfg *node.Config) { cfg.HeaderTimeout = short })
		silent, first, second := r.ask(""), r.ask("GET http://HOST/ HT"), r.ask("GET / HTTP/1.1\nHost: a\n\nG")
		silent.expectEnd()
		second.answer(400, "")
		for _, client := range []*wire{first, second} {
			client.answer(408, "--header-timeout")
			client.expectEnd()
		}
	})
	t.Run("idle", func(t *testing.T) {
		r := newRig(t, func(cfg *node.Config) { cfg.IdleTimeout = short / 3 })
		idle, tunnel := r.ask("GET / HTTP/1.1\nHost: a\n\n"), r.ask(connect)
		r.ask(request("POST", "/", "Content-Length: 2")+"a").answer(408, "--idle-timeout")
		idle.answer(400, "")
		idle.expectEnd()
		tunnel.head()
		tunnel.expectEnd()
	})
	t.Run("origin", func(t *testing.T) {
		r := newRig(t, func(cfg *node.Config) { cfg.OriginTimeout = short })
		r.ask(request("GET", "/")).answer(504, "timeout")
		r.ask("GET https://HOST/ HTTP/1.1\nHost: a\n\n").answer(504, "TLS")
		unread := r.ask(request("POST", "/", "Content-Length: 67108864"))
		go func() { _, _ = unread.Write(make([]byte, 64<<20)) }()
		unread.answer(504, "timeout")
	})
}

// RFC 9110 §15.6.4.
func TestConnectionLimit(t *testing.T) {
	t.Parallel()
	r := newRig(t, func(cfg *node.Config) { cfg.MaxConnections = 1 })
	holder := r.ask("")
	r.ask(request("GET", "/")).answer(503, "--max-connections")
	holder.hangUp()
	nodetest.Eventually(t, "the place is free", func() bool { return strings.Contains(r.ask("GET / HTTP/1.0\n\n").head()[0], "400") })
}

func TestGuards(t *testing.T) {
	t.Parallel()
	web, logged := nodetest.StartOrigin(t, nodetest.Fresh()), nodetest.NewLogWatch("level=WARN msg=\"refused a client\" client=192.0.2.7 setting=--tunnel-ports")
	host := netip.MustParseAddrPort(strings.TrimPrefix(web.URL, "http://"))
	start := func(origins ...netip.Prefix) *rig {
		r := newRig(t, func(cfg *node.Config) {
			cfg.AllowClients, cfg.AllowOrigins = []netip.Prefix{netip.MustParsePrefix("192.0.2.0/24")}, origins
			cfg.TunnelPorts, cfg.Log = []uint16{host.Port()}, logged.Logger
		})
		r.host = host.String()
		r.ask(request("GET", "/kept")).answer(200, "/kept")
		t.Cleanup(proxy.Pretend(r.ProxyAddr(), "192.0.2.7"))
		return r
	}

	closed := start()
	for _, text := range []string{request("GET", "/kept"), request("POST", "/"), connect} {
		closed.ask(text).answer(403, "may not reach")
	}
	closed.host = strings.Replace(closed.host, "127.0.0.1", "localhost", 1)
	closed.ask(request("GET", "/")).answer(403, "may not reach")

	open := start(netip.MustParsePrefix("127.0.0.0/8"))
	open.ask(request("GET", "/kept")).answer(200, "/kept")
	open.ask(connect).open(200)
	open.host = open.AdminAddr().String()
	open.ask(request("GET", "/healthz")).answer(403, "may not reach")
	if open.ask(connect).answer(403, "--tunnel-ports"); !logged.Seen() {
		t.Error("the log does not name the flag")
	}
	proxy.Pretend(open.ProxyAddr(), "198.51.100.7")
	open.ask(request("GET", "/kept")).answer(403, "--allow-clients")
	if web.Count() != 2 {
		t.Errorf("the origin had %d requests, and not one from each node", web.Count())
	}
}
