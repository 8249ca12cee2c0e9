package peer

import (
	"context"
	"net"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/pcache/pcache/internal/dht"
	"github.com/pcache/pcache/internal/keyspace"
	"github.com/pcache/pcache/internal/metrics"
	"github.com/pcache/pcache/internal/popularity"
	"github.com/pcache/pcache/internal/purge/ledger"
)

// ample is a timeout that no live peer uses up.
const ample = 10 * time.Second

type tcpStream struct{ net.Conn }

func (s tcpStream) Reset() error { return s.Close() }
func (tcpStream) Remote() dht.ID { return "asker" }
func (tcpStream) Heard() uint64  { return 0 }

// loopback is a Client and its Network, in which every contact is one TCP listener.
type loopback struct {
	*Client
	t                 *testing.T
	address           string
	opened, suspected atomic.Int32
}

func (l *loopback) Open(ctx context.Context, _ dht.Contact) (dht.Stream, error) {
	l.opened.Add(1)
	conn, err := new(net.Dialer).DialContext(ctx, "tcp", l.address)
	if err != nil {
		return nil, err
	}
	l.t.Cleanup(func() { conn.Close() })
	// As in the overlay, little can be sent that the other end does not read.
	return tcpStream{conn}, conn.(*net.TCPConn).SetWriteBuffer(16 << 10)
}

func (l *loopback) Suspect(dht.ID) { l.suspected.Add(1) }

// listen hands each stream to serve, and closes it afterwards.
func listen(t *testing.T, serve func(dht.Stream)) *loopback {
	t.Helper()
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		t.Fatal(err)
	}
	var serving sync.WaitGroup
	t.Cleanup(func() {
		listener.Close()
		serving.Wait()
	})
	serving.Go(func() {
		for {
			conn, err := listener.Accept()
			if err != nil {
				return
			}
			serving.Go(func() {
				defer conn.Close()
				serve(tcpStream{conn})
			})
		}
	})
	l := &loopback{t: t, address: listener.Addr().String()}
	l.Client = NewClient(l, &ledger.Clock{}, popularity.NewLoad(0), metrics.New())
	return l
}

type handler = func(context.Context, *Lookup, *Responder)

func newServer(handle handler) *Server {
	server := NewServer(&ledger.Clock{}, popularity.NewLoad(0), time.UnixMilli(1), metrics.New())
	server.clock.Observe(9)
	Handle(server, handle)
	return server
}

func serve(t *testing.T, handle handler) *loopback {
	t.Helper()
	server := newServer(handle)
	return listen(t, func(s dht.Stream) { server.Serve(t.Context(), s) })
}

// script answers one request with these bytes. With hold, the stream then stays open.
func script(t *testing.T, wire string, hold bool) *loopback {
	t.Helper()
	return listen(t, func(s dht.Stream) {
		c := newConn(s, metrics.New())
		c.silence = ample
		if _, err := c.readMessage(new(request)); err == nil {
			_, _ = s.Write([]byte(wire)) // the asker may leave early
		}
		if hold {
			<-t.Context().Done()
		}
	})
}

func frame(kind byte, content string) string {
	n := len(content)
	return string([]byte{kind, byte(n >> 16), byte(n >> 8), byte(n)}) + content
}

func echo(_ context.Context, q *Lookup, r *Responder) {
	r.Send(&LookupReply{Radius: keyspace.Distance(q.Epoch)})
}

func (l *loopback) try(ctx context.Context, q *Lookup, timeout time.Duration, avoid ...dht.ID) (*LookupReply, error) {
	return Ask(ctx, l.Client, dht.Contact{}, q, avoid, timeout)
}

func (l *loopback) ask(q *Lookup) *LookupReply {
	l.t.Helper()
	reply, err := l.try(l.t.Context(), q, ample)
	if err != nil {
		l.t.Fatal(err)
	}
	return reply
}

func (l *loopback) expect(opened, suspected int32) {
	l.t.Helper()
	if l.opened.Load() != opened || l.suspected.Load() != suspected {
		l.t.Errorf("%d streams and %d suspicions, want %d and %d", l.opened.Load(), l.suspected.Load(), opened, suspected)
	}
}

func await[T any](t *testing.T, c <-chan T) T {
	t.Helper()
	select {
	case value := <-c:
		return value
	case <-time.After(ample):
		t.Fatal("nothing came")
		panic("unreachable")
	}
}
