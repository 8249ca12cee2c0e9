package proxy_test

import (
	"io"
	"net/http"
	"strings"
	"testing"
)

// RFC 9110 §10.1.1.
func TestExpect(t *testing.T) {
	t.Parallel()
	shared, body := newRig(t), strings.Repeat("x", 2<<20)
	for name, invitation := range map[string]string{"invited": "HTTP/1.1 100 Continue\n\n", "ignored": ""} {
		t.Run(name, func(t *testing.T) {
			client, origin := shared.with(t).begin(request("POST", "/", "Expect: 100-continue", "Content-Length: 2097152"))
			origin.send(invitation)
			client.expectHead("HTTP/1.1 100 Continue")
			go func() { _, _ = io.WriteString(client, body) }()
			origin.expect(body).send(okay)
			client.answer(200, "ok")
		})
	}
}

// RFC 9112 §7.1.2.
func TestUploadWithTrailers(t *testing.T) {
	t.Parallel()
	r := newRig(t)
	client := r.ask(request("PUT", "/", "Transfer-Encoding: chunked", "Trailer: A") + "2;x=y\nab\n0\nA: 1\nB: 2\nProxy-Authorization: x\n\n")
	r.accept().expectHead("PUT / HTTP/1.1\nHost: HOST\nTransfer-Encoding: chunked\nTrailer: A" + via).expect("2\nab\n0\nA: 1\nB: 2\n\n").send(okay)
	client.answer(200, "ok")
}

// RFC 9110 §7.5.
func TestFullDuplex(t *testing.T) {
	t.Parallel()
	const chunked = "Transfer-Encoding: chunked"
	shared := newRig(t)
	for framing, pieces := range map[string][]string{chunked: {"1\na\n", "1\nb\n", "0\n\n"}, "Content-Length: 3": {"a", "b", "c"}} {
		client, origin := shared.with(t).begin(request("POST", "/", framing))
		origin.send("HTTP/1.1 200 OK\n" + framing + "\n\n")
		client.head()
		for _, piece := range pieces {
			client.send(piece)
			origin.expect(piece).send(piece)
			client.expect(piece)
		}
		client.send("GET / HTTP/1.1\nHost: a\n\n").answer(400, "This is a proxy")
	}
}

// RFC 9112 §8.
func TestUploadBreaksOff(t *testing.T) {
	t.Parallel()
	r := newRig(t)
	for _, c := range [][2]string{{"Content-Length: 9", "ab"}, {"Transfer-Encoding: chunked", "2\nab\n"}, {"Transfer-Encoding: chunked", "2\nab\nzz\n0\n\n"}} {
		client := r.ask(request("POST", "/", c[0]))
		got, err := http.ReadRequest(r.accept().in)
		must(t, err)
		client.send(c[1]).halfClose().answer(400, "incomplete or malformed")
		expectBroken(t, got.Body)
	}
}

// RFC 9112 §9.3, §11.2: the rest of a body is never taken for a request.
func TestUnwantedUpload(t *testing.T) {
	t.Parallel()
	const refusal = "HTTP/1.1 413 Content Too Large\nContent-Length: 2\n\nno"
	shared := newRig(t)
	for name, c := range map[string]struct {
		fields, sent string
		status       int
	}{
		"refused":                   {"Content-Length: 999", refusal, 413},
		"refused, chunked":          {"Transfer-Encoding: chunked", refusal, 413},
		"refused, expecting":        {"Content-Length: 999\nExpect: 100-continue", refusal, 413},
		"accepted unread":           {"Content-Length: 999", okay, 200},
		"origin hangs up":           {"Content-Length: 999", "", 502},
		"origin hangs up, expected": {"Content-Length: 999\nExpect: 100-continue", "", 502},
		"refused by the proxy":      {"Content-Length: 999\nMax-Forwards: 0", "", 200},
	} {
		t.Run(name, func(t *testing.T) {
			r := shared.with(t)
			client := r.ask(request("OPTIONS", "/", c.fields))
			if !strings.Contains(c.fields, "Max-Forwards") {
				origin := r.accept()
				origin.head()
				origin.send(c.sent).hangUp()
			}
			client.answer(c.status, "")
			client.send("GET / HTTP/1.1\nHost: a\n\n").expectEnd()
		})
	}
}

// RFC 9112 §9.6: the refusal reaches a client that is still sending.
func TestRefusalDuringALargeUpload(t *testing.T) {
	t.Parallel()
	client, origin := newRig(t).begin(request("POST", "/", "Content-Length: 33554432"))
	go func() { _, _ = client.Write(make([]byte, 32<<20)) }()
	origin.expect("\x00").send("HTTP/1.1 413 Content Too Large\nContent-Length: 2\n\nno").hangUp()
	client.answer(413, "no")
}
