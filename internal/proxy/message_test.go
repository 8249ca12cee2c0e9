package proxy_test

import (
	"crypto/x509"
	"io"
	"net"
	"net/http"
	"net/http/httptest"
	"strings"
	"testing"

	"github.com/pcache/pcache/internal/node"
)

const via = "\nVia: 1.1 NODE"

// RFC 9110 §7.7: a proxy does not change the path or the query.
func TestTargetIsUnchanged(t *testing.T) {
	t.Parallel()
	r := newRig(t)
	for _, target := range []string{
		"/", "//a", "//a|b?c", "///", "/a/../b/./", "/%2F%2f%41", "/?", "/a?b=%zz&+;", "/|{}^`\"<>\\[]", "/é?ü", "/\xff", "/100%", "//%zz%", "/*", "/a#b",
	} {
		for _, method := range []string{"GET", "DELETE"} {
			client := r.ask(request(method, target))
			r.accept().expectHead(method + " " + target + " HTTP/1.1\nHost: HOST" + via).send("HTTP/1.1 204 No Content\nConnection: close\n\n")
			client.answer(204, "")
		}
	}
}

func TestRequestIsUnchanged(t *testing.T) {
	t.Parallel()
	const get = "GET / HTTP/1.1\nHost: HOST"
	shared := newRig(t)
	same := func(method, fields string) [2]string {
		return [2]string{request(method, "/", fields), method + " / HTTP/1.1\nHost: HOST\n" + fields + via}
	}
	for name, c := range map[string][2]string{
		"9110 §5.3 repeated and empty": same("GET", "A: 2\nA: \nA: 1\nCookie: a\nCookie: b\nAccept-Encoding: "),
		"9110 §10.1.5 one agent":       same("GET", "User-Agent: a"),
		"9110 §10.1.5 odd agents":      {request("GET", "/", "User-Agent:", "User-Agent: b"), get + "\nuser-agent: \nuser-agent: b" + via},
		"9111 §5.4 Pragma":             same("GET", "Pragma: no-cache"),
		"9110 §8.6 no length":          same("POST", "A: 1"),
		"9110 §8.6 zero length":        same("POST", "Content-Length: 0"),
		"9110 §8.6 zero length, GET":   {request("GET", "/", "Content-Length: 0"), get + "\ncontent-length: 0" + via},
		"9110 §7.6.1 hop by hop":       {request("GET", "/", "Connection: close, a", "A: 1", "Keep-Alive: 1", "Proxy-Connection: x", "Proxy-Authorization: x", "TE: gzip", "Upgrade: x"), get + via},
		"9110 §10.1.4 TE":              {request("GET", "/", "TE: gzip, trailers"), get + "\nConnection: TE\nTe: trailers" + via},
		"9110 §7.6.2 Max-Forwards":     {request("TRACE", "/", "Max-Forwards: 2"), "TRACE / HTTP/1.1\nHost: HOST\nMax-Forwards: 1" + via},
		"9110 §7.6.3 Via":              {"GET http://HOST HTTP/1.0\nVia: 1.1 a\n\n", get + "\nVia: 1.1 a\nVia: 1.0 NODE"},
		"9112 §3.2.2 Host, userinfo":   {"GET http://u:p%41@HOST/ HTTP/1.1\nHost: other\n\n", get + via},
		"9112 §3.2.4 OPTIONS":          {request("OPTIONS", ""), "OPTIONS * HTTP/1.1\nHost: HOST" + via},
		"9112 §2.2 empty lines":        {"\n\n" + request("GET", "/"), get + via},
	} {
		t.Run(name, func(t *testing.T) {
			r := shared.with(t)
			client := r.ask(c[0])
			r.accept().expectHead(c[1]).send(okay)
			client.answer(200, "ok")
		})
	}
}

func TestResponseIsUnchanged(t *testing.T) {
	t.Parallel()
	shared := newRig(t)
	for name, c := range map[string]struct{ status, kept, dropped, body string }{
		"9110 §8.3 no type":            {"200 OK", "Content-Length: 6", "", "<html>"},
		"9110 §5.3 repeated and empty": {"200 OK", "A: 2\nA: \nA: 1\nContent-Length: 0", "", ""},
		"9110 §8.4 gzip":               {"200 OK", "Content-Encoding: gzip\nContent-Length: 3", "", "\x1f\x8b\x08"},
		"9110 §7.6.1 hop by hop":       {"200 OK", "Content-Length: 0", "\nConnection: close, a\nA: 1\nKeep-Alive: 1\nUpgrade: x\nProxy-Authenticate: x", ""},
		"9110 §10.2.2 Location":        {"302 Found", "Location: //h/a/../%2f?s=a%2Fb+c==\nContent-Length: 0", "", ""},
		"9110 §15.3.5 no content":      {"204 No Content", "A: 1", "", ""},
	} {
		t.Run(name, func(t *testing.T) {
			r := shared.with(t)
			head := "HTTP/1.1 " + c.status + "\nCache-Control: max-age=600\n" + c.kept
			client := r.ask("")
			for _, step := range []struct {
				method string
				hit    bool
			}{{"POST", false}, {"HEAD", false}, {"GET", false}, {"GET", true}, {"HEAD", true}} {
				body := c.body
				if step.method == "HEAD" {
					body = ""
				}
				if client.send(request(step.method, "/")); !step.hit {
					origin := r.accept()
					origin.head()
					origin.send(head + c.dropped + "\nConnection: close\n\n" + body).expectEnd()
				}
				client.expectHead(head + via).expect(body)
			}
			client.halfClose().expectEnd()
		})
	}
}

func TestResponseFraming(t *testing.T) {
	t.Parallel()
	const ok, chunked = "HTTP/1.1 200 OK\n", "Transfer-Encoding: chunked"
	const old = "GET http://HOST/ HTTP/1.0\n\n"
	shared, get := newRig(t), request("GET", "/")
	for name, c := range map[string]struct{ request, sent, head, body string }{
		"9111 §5.4 Pragma":         {get, ok + "Pragma: no-cache\nContent-Length: 0\n\n", ok + "Pragma: no-cache\nContent-Length: 0", ""},
		"9112 §5.1 space":          {get, ok + "cache-control : private\nContent-Length: 0\n\n", ok + "Cache-Control: private\nContent-Length: 0", ""},
		"9112 §5.2 folding":        {get, ok + "A: 1\n 2\nContent-Length: 0\n\n", ok + "A: 1 2\nContent-Length: 0", ""},
		"9112 §6.3 304":            {request("GET", "/", `If-None-Match: "a"`), "HTTP/1.1 304 Not Modified\nContent-Type: a/b\n" + chunked + "\n\n", "HTTP/1.1 304 Not Modified\ncontent-type: a/b", ""},
		"9112 §6.3 HEAD":           {request("HEAD", "/"), ok + chunked + "\n\n", "HTTP/1.1 200 OK", ""},
		"9112 §6.3 both framings":  {get, ok + "Content-Length: 1\n" + chunked + "\n\n2\nok\n0\n\n", ok + chunked, "2\nok\n0\n\n"},
		"9112 §6.3 1.0 origin":     {get, "HTTP/1.0 200 OK\n\nok", ok + chunked, "2\nok\n0\n\n"},
		"9112 §6.1 1.0 client":     {old, "HTTP/1.1 103 Early Hints\n\n" + ok + chunked + "\nTrailer: A\n\n2\nok\n0\nA: 1\n\n", "HTTP/1.0 200 OK", "ok"},
		"9112 §7.1.2 trailers":     {get, ok + chunked + "\nTrailer: A\nA: 0\n\n2\nok\n0\nA: 1\nKeep-Alive: 1\n\n", ok + chunked + "\nTrailer: A\nA: 0", "2\nok\n0\nA: 1\n\n"},
		"9112 §7.1.2 not declared": {get, ok + chunked + "\n\n0\nA: 1\n\n", ok + chunked, "0\nA: 1\n\n"},
	} {
		t.Run(name, func(t *testing.T) {
			client, origin := shared.with(t).begin(c.request)
			origin.send(c.sent).hangUp()
			client.expectHead(c.head + via).expect(c.body).halfClose().expectEnd()
		})
	}
}

// RFC 9110 §15.2.
func TestInterimResponses(t *testing.T) {
	t.Parallel()
	client, origin := newRig(t).begin(request("GET", "/"))
	for _, head := range []string{"HTTP/1.1 100 Continue", "HTTP/1.1 102 Processing", "HTTP/1.1 103 Early Hints\nLink: </a>"} {
		origin.send(head + "\nKeep-Alive: 1\n\n")
		client.expectHead(head)
	}
	origin.send(okay)
	client.expectHead("HTTP/1.1 200 OK\nContent-Length: 2" + via)
}

func TestTLSOrigin(t *testing.T) {
	t.Parallel()
	server := httptest.NewTLSServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		conn, _, _ := http.NewResponseController(w).Hijack()
		defer conn.Close()
		_, _ = io.WriteString(conn, "HTTP/1.1 200 OK\r\nPragma: no-cache\r\nConnection: close, a\r\nA: 1\r\nContent-Length: 0\r\nTarget: "+r.RequestURI+"\r\n\r\n")
	}))
	defer server.Close()
	get := "GET " + server.URL + "//| HTTP/1.1\nHost: a\n\n"
	newRig(t).ask(get).answer(502, "TLS certificate")
	newRig(t, func(cfg *node.Config) {
		cfg.OriginRoots = x509.NewCertPool()
		cfg.OriginRoots.AddCert(server.Certificate())
	}).ask(get).expectHead("HTTP/1.1 200 OK\nPragma: no-cache\nContent-Length: 0\nTarget: //|" + via)
}

// RFC 3986 §3.2.2. The IPv4-mapped form needs no IPv6 on the machine.
func TestIPv6Literal(t *testing.T) {
	t.Parallel()
	r := newRig(t)
	r.host = strings.Replace(r.host, "127.0.0.1", "[::ffff:7f00:1]", 1)
	rigs := []*rig{r}
	if listener, err := net.ListenTCP("tcp", &net.TCPAddr{IP: net.IPv6loopback}); err == nil {
		defer listener.Close()
		rigs = append(rigs, &rig{r.Node, t, listener, listener.Addr().String()})
	}
	for _, r := range rigs {
		client := r.ask(request("GET", "/"))
		r.accept().expectHead("GET / HTTP/1.1\nHost: HOST" + via).send(okay)
		client.answer(200, "ok")
		client.send(connect + "early").open(200)
		r.accept().expect("early")
	}
}
