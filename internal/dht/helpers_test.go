package dht

import (
	"bytes"
	"context"
	"errors"
	"io"
	"log/slog"
	"net"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"go.uber.org/goleak"
)

const (
	anyPort  = "127.0.0.1:0"
	patience = 30 * time.Second
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

func testSecret() Secret { return Secret{1, 2, 3} }

func check(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// prepare makes a node that by default has the tests' secret and echoes.
func prepareOverlay(t testing.TB, cfg Config) *Overlay {
	t.Helper()
	if cfg.Secrets == nil {
		cfg.Secrets = []Secret{testSecret()}
	}
	if cfg.Listen == "" {
		cfg.Listen = anyPort
	}
	if cfg.Handler == nil {
		cfg.Handler = func(s Stream) {
			_, _ = io.Copy(s, s)
			_ = s.Close()
		}
	}
	o, err := New(cfg)
	check(t, err)
	t.Cleanup(func() { check(t, o.Close()) })
	return o
}

// prepare is for the tests in which no identity changes.
func prepare(t testing.TB, cfg Config) *instance {
	t.Helper()
	return prepareOverlay(t, cfg).current.Load()
}

func start(t testing.TB, cfg Config) *instance {
	t.Helper()
	o := prepare(t, cfg)
	o.Start()
	return o
}

func via(o *instance) []string { return []string{o.Addr()} }

func eventually(t testing.TB, what string, cond func() bool) {
	t.Helper()
	within(t, patience, what, cond)
}

func within(t testing.TB, limit time.Duration, what string, cond func() bool) {
	t.Helper()
	for deadline := time.Now().Add(limit); !cond(); time.Sleep(2 * time.Millisecond) {
		if time.Now().After(deadline) {
			t.Fatalf("not within %v: %s", limit, what)
		}
	}
}

func knows(o, other *instance) bool {
	return slices.ContainsFunc(o.Peers(), func(c Contact) bool { return c.ID == other.id })
}

// meshed waits until the nodes are ready, and know each other and nobody else.
func meshed(t testing.TB, nodes ...*instance) {
	t.Helper()
	eventually(t, "the nodes know each other", func() bool {
		for _, o := range nodes {
			others := slices.DeleteFunc(slices.Clone(nodes), func(other *instance) bool { return !knows(o, other) })
			if !o.Ready() || len(others) != len(nodes)-1 || len(o.Peers()) != len(others) {
				return false
			}
		}
		return true
	})
}

func echo(ctx context.Context, from *instance, to Contact) error {
	s, err := from.Open(ctx, to)
	if err != nil {
		return err
	}
	defer func() { _ = s.Close() }()
	_ = s.SetReadDeadline(time.Now().Add(patience))
	if _, err := s.Write([]byte{1}); err != nil {
		return err
	}
	_, err = io.ReadFull(s, make([]byte, 1))
	return err
}

// journal collects a node's log.
type journal struct {
	mu   sync.Mutex
	text bytes.Buffer
}

func (j *journal) logger() *slog.Logger { return slog.New(slog.NewTextHandler(j, nil)) }

func (j *journal) Write(p []byte) (int, error) {
	j.mu.Lock()
	defer j.mu.Unlock()
	return j.text.Write(p)
}

func (j *journal) count(phrase string) int {
	j.mu.Lock()
	defer j.mu.Unlock()
	return strings.Count(j.text.String(), phrase)
}

// wires is a dialer whose connections can be cut or frozen.
type wires struct {
	dials  atomic.Int64
	frozen sync.RWMutex // held to keep back what arrives

	mu    sync.Mutex
	cut   []string
	conns []net.Conn
}

func (w *wires) dial(ctx context.Context, network, address string) (net.Conn, error) {
	w.dials.Add(1)
	w.mu.Lock()
	defer w.mu.Unlock()
	if slices.Contains(w.cut, address) {
		return nil, errors.New("the link is cut")
	}
	conn, err := new(net.Dialer).DialContext(ctx, network, address)
	if err != nil {
		return nil, err
	}
	w.conns = append(w.conns, conn)
	return wire{Conn: conn, frozen: &w.frozen}, nil
}

// cutOff breaks the links to these nodes, and mends all others.
func (w *wires) cutOff(nodes ...*instance) {
	w.mu.Lock()
	defer w.mu.Unlock()
	w.cut = nil
	for _, o := range nodes {
		w.cut = append(w.cut, o.Addr())
	}
	for _, conn := range w.conns {
		if slices.Contains(w.cut, conn.RemoteAddr().String()) {
			_ = conn.Close()
		}
	}
}

func (w *wires) freeze(t *testing.T) (thaw func()) {
	w.frozen.Lock()
	thaw = sync.OnceFunc(w.frozen.Unlock)
	t.Cleanup(thaw)
	return thaw
}

type wire struct {
	net.Conn
	frozen *sync.RWMutex
}

func (w wire) Read(p []byte) (int, error) {
	n, err := w.Conn.Read(p)
	w.frozen.RLock()
	defer w.frozen.RUnlock()
	return n, err
}
