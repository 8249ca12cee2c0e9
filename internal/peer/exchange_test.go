package peer

import (
	"bytes"
	"context"
	"errors"
	"io"
	"math/rand/v2"
	"strings"
	"testing"
	"testing/iotest"
	"time"

	"github.com/pcache/pcache/internal/dht"
	"github.com/pcache/pcache/internal/origin"
	"github.com/pcache/pcache/internal/store"
)

func TestAStreamIsReusedUntilItHasLongBeenIdle(t *testing.T) {
	l := serve(t, echo)
	for i := range uint64(5) {
		call := l.ask(&Request{Clock: i})
		if call.Version != i || call.Clock != 9 {
			t.Fatalf("request %d got %+v", i, call.Reply)
		}
		// None of these may touch a stream that has gone back to the pool.
		if _, err := call.Read(make([]byte, 1)); !errors.Is(err, errNoBody) {
			t.Errorf("Read: %v", err)
		}
		if err := call.Settle(t.Context(), &Request{}); !errors.Is(err, errOver) {
			t.Errorf("Settle: %v", err)
		}
		_ = call.Close()
		l.Sweep()
	}
	l.expect(1, 0)
	l.idle[""][0].since = time.Now().Add(-2 * idleTimeout)
	l.Sweep()
	l.ask(&Request{})
	l.expect(2, 0)
}

func TestAnIdleStreamThatClosedBlamesNobody(t *testing.T) {
	l := script(t, frame(frameMessage, "\xa0"), false)
	l.ask(&Request{})
	l.ask(&Request{})
	l.expect(2, 0)
}

func TestSilenceIsNoticed(t *testing.T) {
	for name, req := range map[string]*Request{
		"no reply":              {},
		"a request left unread": {Avoid: []dht.ID{dht.ID(strings.Repeat("x", maxMessage-100))}},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			l := listen(t, func(dht.Stream) { <-t.Context().Done() })
			ctx, cancel := context.WithTimeout(t.Context(), ample)
			defer cancel()
			if _, err := l.Ask(ctx, dht.Contact{}, req, Silence); !errors.Is(err, ErrSilent) {
				t.Errorf("got %v", err)
			}
			l.expect(1, 1)
		})
	}
}

func TestBeatsKeepASlowHandlerAlive(t *testing.T) {
	t.Parallel()
	l := serve(t, func(ctx context.Context, req *Request, r *Responder) {
		slow, cancel := context.WithTimeout(ctx, 2*Silence)
		defer cancel()
		<-slow.Done()
		echo(ctx, req, r)
	})
	if _, err := l.Ask(t.Context(), dht.Contact{}, &Request{}, Silence); err != nil {
		t.Error(err)
	}
	l.expect(1, 0)
}

func TestAnAskerThatLeavesEndsTheHandler(t *testing.T) {
	t.Parallel()
	asking, leave := context.WithCancel(t.Context())
	defer leave()
	ended := make(chan struct{})
	l := serve(t, func(ctx context.Context, _ *Request, _ *Responder) {
		leave()
		<-ctx.Done()
		close(ended)
	})
	if _, err := l.Ask(asking, dht.Contact{}, &Request{}, ample); !errors.Is(err, context.Canceled) {
		t.Errorf("got %v", err)
	}
	await(t, ended)
	l.expect(1, 0)
}

func TestARequestOverTheLimitBlamesNobody(t *testing.T) {
	l := serve(t, echo)
	req := &Request{Avoid: []dht.ID{dht.ID(strings.Repeat("x", maxMessage))}}
	if _, err := l.Ask(t.Context(), dht.Contact{}, req, ample); !errors.Is(err, errTooLarge) {
		t.Errorf("got %v", err)
	}
	l.expect(1, 0)
}

func TestBadRepliesAreRefusedAtOnce(t *testing.T) {
	for name, wire := range map[string]string{
		"over the limit":    "\x01\x10\x00\x01",
		"a beat with bytes": frame(frameBeat, "x"),
		"data":              frame(frameData, "\xa0"),
		"not a map":         frame(frameMessage, "\x01"),
		"too many elements": frame(frameMessage, "\xa1\x10\x99\x20\x01"+strings.Repeat("\x00", maxElements+1)),
	} {
		t.Run(name, func(t *testing.T) {
			l := script(t, wire, true)
			if _, err := l.Ask(t.Context(), dht.Contact{}, &Request{}, ample); err == nil || errors.Is(err, ErrSilent) {
				t.Errorf("got %v", err)
			}
			l.expect(1, 1)
		})
	}
}

func TestBodies(t *testing.T) {
	content := make([]byte, 2*maxMessage+5)
	_, _ = rand.NewChaCha8([32]byte{}).Read(content) // never fails
	for _, c := range []struct {
		name      string
		sourceEnd error
		length    int64
		want      []byte
		fails     bool
	}{
		{"whole", io.EOF, 0, content, false},
		{"a part", io.EOF, 1000, content[:1000], false},
		{"a negative length", io.EOF, -1, nil, true},
		{"the origin breaks", origin.ErrBroken, 0, content, true},
		{"the holder fails", io.ErrUnexpectedEOF, 0, content, true},
	} {
		t.Run(c.name, func(t *testing.T) {
			objects := store.Open(store.Config{Memory: 64 << 20})
			defer objects.Close()
			writer, err := objects.Begin(&store.Meta{Size: store.UnknownSize, Version: 1}, store.Local)
			if err != nil {
				t.Fatal(err)
			}
			body, err := objects.Get(store.ID{}).Open(t.Context())
			if err != nil {
				t.Fatal(err)
			}
			if _, err := writer.ReadFrom(io.MultiReader(bytes.NewReader(content), iotest.ErrReader(c.sourceEnd))); err != nil {
				writer.Abort(err)
			} else if err := writer.Commit(); err != nil {
				t.Fatal(err)
			}
			l := serve(t, func(ctx context.Context, req *Request, r *Responder) {
				if req.Read == nil {
					echo(ctx, req, r)
					return
				}
				defer body.Close()
				r.SendBody(&Reply{}, body, req.Read.Length, false)
			})
			got, err := io.ReadAll(l.ask(&Request{Read: &Read{Length: c.length}}))
			if !bytes.Equal(got, c.want) || (err != nil) != c.fails || errors.Is(err, origin.ErrBroken) != errors.Is(c.sourceEnd, origin.ErrBroken) {
				t.Errorf("got %d bytes and %v", len(got), err)
			}
			l.ask(&Request{})
			l.expect(1, 0)
		})
	}
}

var replyWithBody = frame(frameMessage, "\xa1\x0a\xf5")

func TestABodyThatIsCutIsNeverEOF(t *testing.T) {
	t.Parallel()
	body := frame(frameData, "abc") + frame(frameBeat, "") + frame(frameEnd, "\x00")
	check := func(wire string, hold bool) {
		l := script(t, replyWithBody+wire, hold)
		got, err := io.ReadAll(l.ask(&Request{}))
		if err == nil || errors.Is(err, io.EOF) || errors.Is(err, ErrSilent) != hold || string(got) != "abc"[:min(len(got), 3)] {
			t.Errorf("%q: got %q, %v", wire, got, err)
		}
		l.expect(1, 1)
	}
	for cut := range len(body) {
		check(body[:cut], false)
	}
	check(frame(frameEnd, "\x00\x00"), false)
	check(replyWithBody, false)
	check(frame(frameData, "abc"), true)
}

func TestClosingACallEndsItsRead(t *testing.T) {
	l := script(t, replyWithBody, true)
	call, ended := l.ask(&Request{}), make(chan error)
	go func() {
		_, err := io.ReadAll(call)
		ended <- err
	}()
	_ = call.Close()
	if await(t, ended) == nil {
		t.Error("the body passed for whole")
	}
	l.expect(1, 0)
}

func TestClaims(t *testing.T) {
	for name, c := range map[string]struct {
		claimant func(*testing.T, *Call)
		settled  bool
	}{
		"a slow claimant settles": {func(t *testing.T, call *Call) {
			fetch, cancel := context.WithTimeout(t.Context(), 2*Silence)
			defer cancel()
			<-fetch.Done()
			if err := call.Settle(t.Context(), &Request{Offer: &Offer{Version: 3}}); err != nil || !call.Taken || call.Claim {
				t.Errorf("got %+v, %v", call.Reply, err)
			}
		}, true},
		"it leaves":  {func(_ *testing.T, call *Call) { _ = call.Close() }, false},
		"it freezes": {func(_ *testing.T, call *Call) { call.conn.stopBeats() }, false},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			outcome := make(chan error, 1)
			l := serve(t, func(_ context.Context, _ *Request, r *Responder) {
				next, err := r.Grant(&Reply{})
				if outcome <- err; err == nil {
					r.Send(&Reply{Taken: next.Offer.Version == 3})
				}
			})
			call := l.ask(&Request{Lookup: &Lookup{}})
			if !call.Claim {
				t.Fatal("no claim")
			}
			c.claimant(t, call)
			if err := await(t, outcome); (err == nil) != c.settled {
				t.Errorf("the home got %v", err)
			}
			l.expect(1, 0)
		})
	}
}
