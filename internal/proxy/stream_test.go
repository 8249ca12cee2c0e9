package proxy_test

import (
	"io"
	"net/http"
	"testing"
)

// RFC 9112 §9.3.2, and §9.6 for the client that has closed its side.
func TestPipelining(t *testing.T) {
	t.Parallel()
	r := newRig(t)
	steps := []struct{ method, fields, body string }{
		{"POST", "Content-Length: 5", "a\n\n"},
		{"GET", "Pragma: no-cache", ""},
		{"PUT", "Transfer-Encoding: chunked", "4\n\n\n\n0\n\n"},
		{"GET", "Pragma: no-cache\nCache-Control: no-cache", ""},
		{"GET", "Pragma: no-cache", ""},
	}
	var all string
	for _, s := range steps {
		all += request(s.method, "/%", s.fields) + s.body
	}
	client := r.ask(all).halfClose()
	for _, s := range steps {
		r.accept().expectHead(s.method + " /% HTTP/1.1\nHost: HOST\n" + s.fields + via).expect(s.body).send("HTTP/1.0 200 OK\nContent-Length: 2\n\nok")
		client.answer(200, "ok")
	}
	client.expectEnd()
}

// RFC 9112 §C.2.2.
func TestHTTP10KeepAlive(t *testing.T) {
	t.Parallel()
	const get = "GET http://HOST/ HTTP/1.0\nConnection: keep-alive\n\n"
	client, origin := newRig(t).begin(get)
	origin.send(okay)
	client.answer(200, "ok")
	client.send(get)
	origin.head()
	origin.send(okay)
	client.answer(200, "ok")
}

func TestEventStream(t *testing.T) {
	t.Parallel()
	client, origin := newRig(t).begin(request("GET", "/"))
	origin.send("HTTP/1.1 200 OK\nContent-Type: text/event-stream\nCache-Control: max-age=60\nTransfer-Encoding: chunked\n\n")
	client.head()
	for _, piece := range []string{"1\na\n", "2\nbc\n"} {
		origin.send(piece)
		client.expect(piece)
	}
	client.hangUp()
	origin.expectEnd()
}

// A GET would go on for a while, for the sake of those who wait for it.
func TestClientLeavesBeforeTheResponse(t *testing.T) {
	t.Parallel()
	client, origin := newRig(t).begin(request("POST", "/"))
	client.hangUp()
	origin.expectEnd()
}

// RFC 9112 §8, RFC 9111 §3.3.
func TestBrokenBody(t *testing.T) {
	t.Parallel()
	shared := newRig(t)
	for _, version := range []string{"1.1", "1.0"} {
		for _, control := range []string{"max-age=600", "no-store"} {
			for name, c := range map[string]struct {
				start string
				end   func(*wire)
			}{
				"short":     {"Content-Length: 9\n\nab", (*wire).hangUp},
				"chunked":   {"Transfer-Encoding: chunked\n\n2\nab\n", (*wire).hangUp},
				"bad chunk": {"Transfer-Encoding: chunked\n\n2\nab\n", func(w *wire) { w.send("zz\n") }},
				"reset":     {"\nab", (*wire).reset},
			} {
				t.Run(version+" "+control+" "+name, func(t *testing.T) {
					r := shared.with(t)
					client, origin := r.begin("GET http://HOST/ HTTP/" + version + "\nHost: a\n\n")
					origin.send("HTTP/1.1 200 OK\nCache-Control: " + control + "\n" + c.start)
					body := client.open(200).Body
					_, err := io.ReadFull(body, make([]byte, 2))
					must(t, err)
					c.end(origin)
					expectBroken(t, body)
					client, origin = r.begin(request("GET", "/"))
					origin.send(okay)
					client.answer(200, "ok")
				})
			}
		}
	}
}

func TestStoppingBreaksAnHTTP10Body(t *testing.T) {
	t.Parallel()
	r := newRig(t)
	client, origin := r.begin("GET http://HOST/ HTTP/1.0\n\n")
	origin.send("HTTP/1.0 200 OK\n\nab")
	body := client.open(200).Body
	r.Stop()
	expectBroken(t, body)
}

// RFC 9112 §9.3.1: only what is safe to repeat is sent again.
func TestOriginClosesAPooledConnection(t *testing.T) {
	for _, c := range []struct{ method, path string }{{"GET", "/"}, {"GET", "//"}, {"POST", "//"}} {
		t.Run(c.method+c.path, func(t *testing.T) {
			t.Parallel()
			r, ask, head := newRig(t), request(c.method, c.path), c.method+" "+c.path+" HTTP/1.1\nHost: HOST"+via
			client, origin := r.begin(ask)
			origin.send(okay)
			client.answer(200, "ok")
			client.send(ask)
			if origin.expectHead(head).hangUp(); c.method == http.MethodPost {
				client.answer(502, "closed the connection")
				client, origin = r.begin(ask)
			} else {
				origin = r.accept().expectHead(head)
			}
			origin.send(okay)
			client.answer(200, "ok")

			origin.halfClose().expectEnd()
			client, origin = r.begin(ask)
			origin.send(okay)
			client.answer(200, "ok")
		})
	}
}

func TestWhatFollowsAResponseIsNotTakenForTheNext(t *testing.T) {
	const stray = "HTTP/1.1 200 OK\nContent-Length: 5\n\nwrong"
	for name, c := range map[string]struct{ with, after string }{"with it": {with: stray}, "after it": {after: stray}} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			r := newRig(t)
			client, origin := r.begin(request("GET", "/"))
			origin.send(okay + c.with)
			client.answer(200, "ok")
			if c.after != "" {
				origin.send(c.after)
			}
			client, origin = r.begin(request("GET", "/next"))
			origin.send(okay)
			client.answer(200, "ok")
		})
	}
}
