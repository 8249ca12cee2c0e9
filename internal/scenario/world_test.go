package scenario

import (
	"cmp"
	"context"
	"crypto/sha256"
	"fmt"
	"log/slog"
	"math/rand/v2"
	"net"
	"net/http"
	"net/netip"
	"slices"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/pcache/pcache/internal/dht"
	"github.com/pcache/pcache/internal/keyspace"
	"github.com/pcache/pcache/internal/metrics"
	"github.com/pcache/pcache/internal/node"
	"github.com/pcache/pcache/internal/origin"
	"github.com/pcache/pcache/internal/placement"
)

// world is a cluster, its origin and the network between them. Only the test's own goroutine draws from random.
type world struct {
	*testing.T
	random  *rand.Rand
	network *network
	members []*member

	origin    *host
	listener  *listener
	routes    *http.ServeMux
	resources int
	// clients are the requests under way.
	clients sync.WaitGroup
}

// member is a node's machine, with its folder.
type member struct {
	*host
	world   *world
	contact dht.Contact
	born    time.Time
	cfg     node.Config
	// process is nil while the node is stopped.
	process atomic.Pointer[process]
}

// process is one run of a node.
type process struct {
	core    *node.Core
	overlay *overlay
	origins *origin.Client
	metrics *metrics.Metrics
	alive   context.Context
	kill    context.CancelFunc
}

func newHost(number int, id dht.ID) *host {
	return &host{addr: netip.AddrFrom4([4]byte{192, 0, 2, byte(number)}), id: id, heard: map[*host]uint64{}}
}

// newWorld returns a settled cluster of four to eight nodes.
func newWorld(t *testing.T, seed uint64) *world {
	w := &world{
		T: t, random: rand.New(rand.NewPCG(seed, 0)), network: newNetwork(), origin: newHost(1, ""), routes: http.NewServeMux(),
		listener: &listener{conns: make(chan net.Conn), closed: make(chan struct{})},
	}
	server := &http.Server{Handler: w.routes}
	go func() { _ = server.Serve(w.listener) }()
	keepLocal := w.random.IntN(3) > 0
	for i := range 4 + w.random.IntN(5) {
		digest := sha256.Sum256(fmt.Append(nil, seed, i))
		m := &member{host: newHost(10+i, dht.ID("\x12\x20"+string(digest[:]))), world: w, born: time.Now().Add(-w.upTo(time.Hour)), cfg: node.Defaults()}
		m.contact = dht.Contact{ID: m.id, Key: m.id.Key(), Addrs: []string{tcpAddr(m.host).String()}}
		m.cfg.Dir, m.cfg.Interval, m.cfg.KeepLocal, m.cfg.Log = t.TempDir(), time.Second, keepLocal, slog.New(slog.DiscardHandler)
		m.cfg.Weight = new(pick(w, 1.0, 1, 2, 8))
		if *showLog {
			m.cfg.Log = slog.New(slog.NewTextHandler(t.Output(), &slog.HandlerOptions{Level: slog.LevelDebug})).With("node", m.addr)
		}
		w.members = append(w.members, m)
	}
	// The bubble ends only if every goroutine does, so this is also the check for leaks.
	t.Cleanup(func() {
		for _, m := range w.members {
			m.stop()
		}
		_ = server.Close()
		time.Sleep(10 * time.Second) // for the origin to notice
	})
	w.heal()
	return w
}

func (w *world) upTo(limit time.Duration) time.Duration {
	return time.Duration(w.random.Int64N(int64(limit)))
}

func pick[T any](w *world, from ...T) T { return from[w.random.IntN(len(from))] }

func (w *world) anyMember() *member { return pick(w, w.members...) }

func (w *world) member(id dht.ID) *member {
	return w.members[slices.IndexFunc(w.members, func(m *member) bool { return m.id == id })]
}

// nearest returns the members by their score for a URL: its home first.
func (w *world) nearest(r *resource) []*member {
	key := keyspace.Of(r.url)
	return slices.SortedFunc(slices.Values(w.members), func(a, b *member) int {
		return cmp.Compare(placement.ScoreOf(key, a.contact.Key, *a.cfg.Weight), placement.ScoreOf(key, b.contact.Key, *b.cfg.Weight))
	})
}

// publish puts a resource on the origin.
func (w *world) publish(r *resource) *resource {
	w.resources++
	path := fmt.Sprint("/", w.resources)
	r.url = "http://" + w.origin.addr.String() + path
	w.routes.Handle(path, r)
	return r
}

// heal ends every fault, and gives the nodes time to find each other and to gossip.
func (w *world) heal() {
	w.network.setCut(nil)
	for _, m := range w.members {
		m.delay.Store(int64(100*time.Microsecond + w.upTo(5*time.Millisecond)))
		m.start()
	}
	w.clients.Wait()
	time.Sleep(8 * time.Second)
}

func (m *member) start() {
	if m.process.Load() != nil {
		return
	}
	p := &process{overlay: newOverlay(m), metrics: metrics.New()}
	p.alive, p.kill = context.WithCancel(context.Background())
	p.origins = origin.NewClient(origin.Config{Timeout: m.cfg.OriginTimeout, Dial: m.dialOrigin, Metrics: p.metrics, Log: m.cfg.Log})
	p.core = node.StartCore(&m.cfg, p.overlay, p.origins, "1.1 pcache", p.metrics)
	m.process.Store(p)
	p.overlay.probe()
	go p.overlay.run(p.alive)
}

func (m *member) dialOrigin(context.Context, string) (net.Conn, error) {
	near, far := m.world.network.connect(m.host, m.world.origin)
	select {
	case m.world.listener.conns <- far:
		return near, nil
	case <-m.world.listener.closed:
		return nil, net.ErrClosed
	}
}

// stop gives peers and clients no warning.
func (m *member) stop() {
	if p := m.process.Swap(nil); p != nil {
		p.kill()
		m.world.network.resetAll(m.host)
		p.origins.Close()
		p.core.Close()
	}
}

// sleep cuts a member off from all others, and restores every other link.
func (m *member) sleep() { m.world.network.setCut(func(a, _ *host) bool { return a == m.host }) }
