package dht

import (
	"context"
	"errors"
	"io"
	"net"
	"os"
	"testing"
	"time"

	"github.com/libp2p/go-libp2p/core/protocol"
	"github.com/multiformats/go-multistream"
)

func TestOpenOffersThePeerToTheTable(t *testing.T) {
	t.Parallel()
	remote := make(chan ID, 1)
	a := start(t, Config{})
	b := start(t, Config{Handler: func(s Stream) {
		remote <- s.Remote()
		_, _ = s.Write([]byte("hello"))
		_ = s.Close()
	}})
	s, err := a.Open(t.Context(), b.Self())
	check(t, err)
	if got, err := io.ReadAll(s); string(got) != "hello" || err != nil || s.Remote() != b.id || <-remote != a.id {
		t.Errorf("read %q, %v from %v", got, err, s.Remote())
	}
	<-a.changed
	if !knows(a, b) || !b.Contact(a.id).equal(a.Self()) {
		t.Error("they do not know each other")
	}
}

func TestDialOutlivesOpen(t *testing.T) {
	t.Parallel()
	a, b := start(t, Config{}), prepare(t, Config{})
	ctx, cancel := context.WithTimeout(t.Context(), 50*time.Millisecond)
	defer cancel()
	if _, err := a.Open(ctx, b.Self()); !errors.Is(err, context.DeadlineExceeded) || errors.Is(err, ErrHandshaking) {
		t.Fatalf("Open of a node that has not started: %v", err)
	}
	if _, err := b.Open(t.Context(), a.Self()); !errors.Is(err, errNotRunning) {
		t.Fatalf("Open before Start: %v", err)
	}
	b.Start()
	meshed(t, a, b)
}

// stalling is a connection that stops at its second read, which comes after the other end's first answer.
type stalling struct {
	net.Conn
	reads int
	stall func()
}

func (s *stalling) Read(p []byte) (int, error) {
	if s.reads++; s.reads == 2 {
		s.stall()
	}
	return s.Conn.Read(p)
}

func TestOpenSaysThatAHandshakeIsUnderWay(t *testing.T) {
	t.Parallel()
	opening, giveUp := context.WithCancel(t.Context())
	stalled, goOn := context.WithCancel(t.Context())
	a := start(t, Config{Dial: func(ctx context.Context, network, address string) (net.Conn, error) {
		conn, err := new(net.Dialer).DialContext(ctx, network, address)
		return &stalling{Conn: conn, stall: func() { giveUp(); <-stalled.Done() }}, err
	}})
	b := start(t, Config{})
	if _, err := a.Open(opening, b.Self()); !errors.Is(err, ErrHandshaking) {
		t.Errorf("got %v", err)
	}
	goOn()
	check(t, echo(t.Context(), a, b.Self()))
}

func TestOpenIgnoresBackoff(t *testing.T) {
	t.Parallel()
	var links wires
	a, b := start(t, Config{Dial: links.dial}), start(t, Config{})
	links.cutOff(b)
	if echo(t.Context(), a, b.Self()) == nil {
		t.Fatal("went through a cut link")
	}
	links.cutOff()
	check(t, echo(t.Context(), a, b.Self()))
}

func TestStreamNeverWaitsOnASilentPeer(t *testing.T) {
	t.Parallel()
	var links wires
	a, b := start(t, Config{Dial: links.dial}), start(t, Config{})
	check(t, echo(t.Context(), a, b.Self()))
	thaw := links.freeze(t)
	s, err := a.Open(t.Context(), b.Self())
	check(t, err)
	_, err = s.Write([]byte{1})
	check(t, err)
	check(t, s.SetReadDeadline(time.Now().Add(10*time.Millisecond)))
	if _, err := s.Read(make([]byte, 1)); !errors.Is(err, os.ErrDeadlineExceeded) {
		t.Fatalf("Read: %v", err)
	}
	other, err := a.Open(t.Context(), b.Self())
	check(t, err)
	check(t, other.Close())

	thaw()
	check(t, echo(t.Context(), a, b.Self()))
}

func TestResetIsNotAnEnd(t *testing.T) {
	t.Parallel()
	b := start(t, Config{Handler: func(s Stream) {
		_, _ = s.Write([]byte("half"))
		_ = s.Reset()
		_ = s.Close()
	}})
	s, err := start(t, Config{}).Open(t.Context(), b.Self())
	check(t, err)
	if _, err := io.ReadAll(s); err == nil {
		t.Error("an aborted stream read as whole")
	}
}

func TestUnknownProtocol(t *testing.T) {
	t.Parallel()
	b := start(t, Config{})
	b.host.RemoveStreamHandler(appProtocol)
	if err := echo(t.Context(), start(t, Config{}), b.Self()); !errors.Is(err, multistream.ErrNotSupported[protocol.ID]{}) {
		t.Errorf("got %v", err)
	}
}

func TestManyStreamsToOnePeer(t *testing.T) {
	t.Parallel()
	a, b := start(t, Config{}), start(t, Config{})
	for range 1000 {
		s, err := a.Open(t.Context(), b.Self())
		check(t, err)
		_, err = s.Write([]byte{1})
		check(t, err)
		_, err = io.ReadFull(s, make([]byte, 1))
		check(t, err)
	}
}

func BenchmarkNewStream(b *testing.B) {
	from, to := start(b, Config{}), start(b, Config{})
	for b.Loop() {
		check(b, echo(b.Context(), from, to.Self()))
	}
}

func BenchmarkBulk(b *testing.B) {
	to := start(b, Config{Handler: func(s Stream) { _, _ = io.Copy(io.Discard, s) }})
	s, err := start(b, Config{}).Open(b.Context(), to.Self())
	check(b, err)
	chunk := make([]byte, 1<<20)
	b.SetBytes(int64(len(chunk)))
	for b.Loop() {
		_, err := s.Write(chunk)
		check(b, err)
	}
}
