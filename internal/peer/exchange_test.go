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

	"github.com/pcache/pcache/internal/blob"
	"github.com/pcache/pcache/internal/dht"
	"github.com/pcache/pcache/internal/origin"
	"github.com/pcache/pcache/internal/timing"
)

func TestAStreamIsReusedUntilItHasLongBeenIdle(t *testing.T) {
	l := serve(t, echo)
	for i := range uint64(5) {
		reply := l.ask(&Lookup{Epoch: i})
		if uint64(reply.Radius) != i || l.clock.Latest() != 9 || reply.Call != nil {
			t.Fatalf("request %d got %+v", i, reply)
		}
		l.Sweep()
	}
	l.expect(1, 0)
	l.idle[""][0].since = time.Now().Add(-2 * timing.StreamIdle)
	l.Sweep()
	l.ask(&Lookup{})
	l.expect(2, 0)
}

func TestAnIdleStreamThatClosedBlamesNobody(t *testing.T) {
	l := script(t, frame(frameMessage, "\xa0"), false)
	l.ask(&Lookup{})
	l.ask(&Lookup{})
	l.expect(2, 0)
}

func TestSilenceIsNoticed(t *testing.T) {
	for name, avoid := range map[string]string{"no reply": "", "a request left unread": strings.Repeat("x", maxMessage-100)} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			l := listen(t, func(dht.Stream) { <-t.Context().Done() })
			ctx, cancel := context.WithTimeout(t.Context(), ample)
			defer cancel()
			if _, err := l.try(ctx, &Lookup{}, timing.Silence, dht.ID(avoid)); !errors.Is(err, ErrSilent) {
				t.Errorf("got %v", err)
			}
			l.expect(1, 1)
		})
	}
}

func TestHeartbeatsKeepASlowHandlerAlive(t *testing.T) {
	t.Parallel()
	l := serve(t, func(ctx context.Context, req *Lookup, r *Responder) {
		slow, cancel := context.WithTimeout(ctx, 2*timing.Silence)
		defer cancel()
		<-slow.Done()
		echo(ctx, req, r)
	})
	if _, err := l.try(t.Context(), &Lookup{}, timing.Silence); err != nil {
		t.Error(err)
	}
	l.expect(1, 0)
}

func TestAnAskerThatLeavesEndsTheHandler(t *testing.T) {
	t.Parallel()
	asking, leave := context.WithCancel(t.Context())
	defer leave()
	ended := make(chan struct{})
	l := serve(t, func(ctx context.Context, _ *Lookup, _ *Responder) {
		leave()
		<-ctx.Done()
		close(ended)
	})
	if _, err := l.try(asking, &Lookup{}, ample); !errors.Is(err, context.Canceled) {
		t.Errorf("got %v", err)
	}
	await(t, ended)
	l.expect(1, 0)
}

func TestARequestOverTheLimitBlamesNobody(t *testing.T) {
	l := serve(t, echo)
	if _, err := l.try(t.Context(), &Lookup{}, ample, dht.ID(strings.Repeat("x", maxMessage))); !errors.Is(err, errTooLarge) {
		t.Errorf("got %v", err)
	}
	l.expect(1, 0)
}

// exhausted is a node that has run out of descriptors.
type exhausted struct{ *loopback }

func (exhausted) Open(context.Context, dht.Contact) (dht.Stream, error) { return nil, dht.ErrLocal }

func TestALocalFailureBlamesNobody(t *testing.T) {
	l := serve(t, echo)
	l.network = exhausted{l}
	if _, err := l.try(t.Context(), &Lookup{}, ample); !errors.Is(err, dht.ErrLocal) {
		t.Errorf("got %v", err)
	}
	l.expect(0, 0)
}

// distant is a peer whose handshake outlasts some tries to open a stream.
type distant struct {
	*loopback
	tries int
}

func (d *distant) Open(ctx context.Context, to dht.Contact) (dht.Stream, error) {
	if d.tries--; d.tries >= 0 {
		<-ctx.Done()
		return nil, dht.ErrHandshaking
	}
	return d.loopback.Open(ctx, to)
}

func TestAHandshakeIsASignOfLifeOnce(t *testing.T) {
	t.Parallel()
	l := serve(t, func(ctx context.Context, req *Lookup, r *Responder) {
		slow, cancel := context.WithTimeout(ctx, timing.Heartbeat)
		defer cancel()
		<-slow.Done()
		echo(ctx, req, r)
	})
	l.network = &distant{l, 2}
	if _, err := l.try(t.Context(), &Lookup{}, timing.Heartbeat); !errors.Is(err, dht.ErrHandshaking) {
		t.Errorf("a handshake that never ends: %v", err)
	}
	l.network = &distant{l, 1}
	if _, err := l.try(t.Context(), &Lookup{}, timing.Silence); err != nil {
		t.Errorf("a slow handshake: %v", err)
	}
	l.expect(1, 1)
}

func TestAQuestionWithNoHandlerIsCalledUnknown(t *testing.T) {
	l := serve(t, echo)
	if reply, err := Ask(t.Context(), l.Client, dht.Contact{}, &Locate{}, nil, ample); err != nil || !reply.Unknown {
		t.Errorf("got %+v, %v", reply, err)
	}
	l.ask(&Lookup{})
	l.expect(1, 0)
}

func TestBadRepliesAreRefusedAtOnce(t *testing.T) {
	for name, wire := range map[string]string{
		"over the limit":         "\x01\x10\x00\x01",
		"a heartbeat with bytes": frame(frameHeartbeat, "x"),
		"data":                   frame(frameData, "\xa0"),
		"not a map":              frame(frameMessage, "\x01"),
		"too many elements":      frame(frameMessage, "\xa1\x10\x99\x20\x01"+strings.Repeat("\x00", maxElements+1)),
	} {
		t.Run(name, func(t *testing.T) {
			l := script(t, wire, true)
			if _, err := l.try(t.Context(), &Lookup{}, ample); err == nil || errors.Is(err, ErrSilent) {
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
			writer, err := blob.Open(blob.Config{Memory: 64 << 20}).Create(blob.ID{}, blob.RawLabel{}, blob.UnknownSize, blob.Spare)
			if err != nil {
				t.Fatal(err)
			}
			body, err := writer.Blob().Open(t.Context())
			if err != nil {
				t.Fatal(err)
			}
			if _, err := writer.ReadFrom(io.MultiReader(bytes.NewReader(content), iotest.ErrReader(c.sourceEnd))); err != nil {
				writer.Abort(err)
			} else if err := writer.Commit(); err != nil {
				t.Fatal(err)
			}
			l := serve(t, func(ctx context.Context, req *Lookup, r *Responder) {
				if req.HeadOnly {
					echo(ctx, req, r)
					return
				}
				defer body.Close()
				r.SendBody(ctx, &LookupReply{}, body, Upload{Length: c.length})
			})
			got, err := io.ReadAll(l.ask(&Lookup{}).Call)
			if !bytes.Equal(got, c.want) || (err != nil) != c.fails || errors.Is(err, origin.ErrBroken) != errors.Is(c.sourceEnd, origin.ErrBroken) {
				t.Errorf("got %d bytes and %v", len(got), err)
			}
			l.ask(&Lookup{HeadOnly: true})
			l.expect(1, 0)
		})
	}
}

var replyWithBody = frame(frameMessage, "\xa1\x0a\xf5")

func TestABodyThatIsCutIsNeverEOF(t *testing.T) {
	t.Parallel()
	body := frame(frameData, "abc") + frame(frameHeartbeat, "") + frame(frameEnd, "\x00")
	check := func(wire string, hold bool) {
		l := script(t, replyWithBody+wire, hold)
		got, err := io.ReadAll(l.ask(&Lookup{}).Call)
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
	call, ended := l.ask(&Lookup{}).Call, make(chan error)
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
		offered  bool
	}{
		"a slow claimant offers": {func(t *testing.T, call *Call) {
			fetch, cancel := context.WithTimeout(t.Context(), 2*timing.Silence)
			defer cancel()
			<-fetch.Done()
			if reply, err := call.Offer(t.Context(), &Offer{Version: 3}); err != nil || !reply.Taken {
				t.Errorf("got %+v, %v", reply, err)
			}
		}, true},
		"it leaves":  {func(_ *testing.T, call *Call) { _ = call.Close() }, false},
		"it freezes": {func(_ *testing.T, call *Call) { call.conn.stopHeartbeats() }, false},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			outcome := make(chan error, 1)
			l := serve(t, func(_ context.Context, _ *Lookup, r *Responder) {
				next, err := r.Grant(&LookupReply{})
				if outcome <- err; err == nil {
					r.Send(&OfferReply{Taken: next.Version == 3})
				}
			})
			reply := l.ask(&Lookup{})
			if !reply.Claim {
				t.Fatal("no claim")
			}
			c.claimant(t, reply.Call)
			if err := await(t, outcome); (err == nil) != c.offered {
				t.Errorf("the home got %v", err)
			}
			l.expect(1, 0)
		})
	}
}
