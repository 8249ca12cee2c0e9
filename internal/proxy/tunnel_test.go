package proxy_test

import "testing"

const connect = "CONNECT HOST HTTP/1.1\nHost: HOST\n\n"

// RFC 9110 §9.3.6.
func TestTunnelClosing(t *testing.T) {
	t.Parallel()
	shared := newRig(t)
	for name, end := range map[string]func(a, b *wire){
		"half-close, then half-close": func(a, b *wire) {
			a.send("last").halfClose()
			b.expect("last").expectEnd()
			b.send("reply").halfClose()
			a.expect("reply").expectEnd()
		},
		"half-close, then close": func(a, b *wire) {
			a.halfClose()
			b.expectEnd()
			b.send("reply").hangUp()
			a.expect("reply").expectEnd()
		},
		"half-close, then reset": func(a, b *wire) {
			a.halfClose()
			b.expectEnd()
			b.reset()
			expectBroken(a.t, a.in)
		},
		"close": func(a, b *wire) {
			a.send("last").hangUp()
			b.expect("last").expectEnd()
		},
		"reset": func(a, b *wire) {
			a.reset()
			expectBroken(b.t, b.in)
		},
	} {
		for _, first := range []string{"client", "origin"} {
			t.Run(first+" "+name, func(t *testing.T) {
				const early = "\nGET http://a/% HTTP/1.1\n\n"
				r := shared.with(t)
				a, b := r.ask(connect+early), r.accept()
				a.expectHead("HTTP/1.1 200 Connection established" + via)
				b.expect(early)
				if first == "origin" {
					a, b = b, a
				}
				end(a, b)
			})
		}
	}
}

func TestTunnelHalfClosedBeforeItOpens(t *testing.T) {
	t.Parallel()
	r := newRig(t)
	client, origin := r.ask(connect+"all").halfClose(), r.accept()
	origin.expect("all").expectEnd()
	origin.send("reply").hangUp()
	client.head()
	client.expect("reply").expectEnd()
}

// RFC 9110 §7.8, RFC 6455 §4.
func TestWebSocket(t *testing.T) {
	t.Parallel()
	const upgrade, frame = "Connection: Upgrade\nUpgrade: websocket", "\x81\x02hi"
	r := newRig(t)
	client, origin := r.ask(request("GET", "/", upgrade)+frame), r.accept()
	origin.expectHead("GET / HTTP/1.1\nHost: HOST\n" + upgrade + via).send("HTTP/1.1 101 Switching Protocols\n" + upgrade + "\n\n" + frame).expect(frame)
	client.expectHead("HTTP/1.1 101 Switching Protocols\n" + upgrade + via).expect(frame).halfClose()
	origin.expectEnd()
	origin.send(frame).hangUp()
	client.expect(frame).expectEnd()
}
