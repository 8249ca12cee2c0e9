package bench

import (
	"bufio"
	"context"
	"errors"
	"fmt"
	"net"
	"net/http"
	"time"

	"github.com/pcache/pcache/internal/lab/origin"
	"github.com/pcache/pcache/internal/lab/replay"
)

const (
	// patience bounds every wait for a proxy.
	patience = time.Minute
	// readSize is large for few system calls, yet fits the processor's cache.
	readSize = 256 * kib

	// A warm-up lasts at least warmUp, with about warmBytes in flight at most.
	warmUp    = 300 * time.Millisecond
	warmBytes = 128 * mib
)

// load says what to ask of a proxy.
type load struct {
	proxy       string
	origin      *origin.Server
	connections int
	// targets returns request n, or nil after the last. Of c connections, the
	// first makes requests 0, c, 2c and so on.
	targets func(n int) *target
	// mark is text that the head of every response must hold.
	mark string
	// tunnel sends the requests through CONNECT.
	tunnel bool
}

// generator keeps one request in flight on each connection. It shares the
// machine with the proxy, so it takes one thread, and a write and a read for a small request.
type generator struct {
	load
	poller  *poller
	clients []client
	buffer  []byte
}

type client struct {
	exchange
	next int
	sent time.Duration // since the run began
}

func (l load) dial(ctx context.Context) (*generator, error) {
	p, err := newPoller()
	if err != nil {
		return nil, err
	}
	g := &generator{load: l, poller: p, buffer: make([]byte, readSize)}
	for i := range l.connections {
		if err := g.connect(ctx); err != nil {
			g.close()
			return nil, err
		}
		g.clients = append(g.clients, client{exchange: exchange{mark: []byte(l.mark)}, next: i})
	}
	return g, nil
}

func (g *generator) close() { g.poller.close() }

func (g *generator) connect(ctx context.Context) error {
	conn, err := (&net.Dialer{Timeout: patience}).DialContext(ctx, "tcp", g.proxy)
	if err != nil {
		return err
	}
	defer conn.Close()
	if g.tunnel {
		if err := openTunnel(conn, hostOf(g.origin.URL)); err != nil {
			return fmt.Errorf("CONNECT: %w", err)
		}
	}
	return g.poller.adopt(conn.(*net.TCPConn))
}

func openTunnel(conn net.Conn, host string) error {
	_ = conn.SetDeadline(time.Now().Add(patience)) // a failure shows in the write
	if _, err := fmt.Fprintf(conn, "CONNECT %s HTTP/1.1\r\nHost: %[1]s\r\n\r\n", host); err != nil {
		return err
	}
	response, err := http.ReadResponse(bufio.NewReader(conn), &http.Request{Method: http.MethodConnect})
	if err == nil && response.StatusCode != http.StatusOK {
		return errors.New(response.Status)
	}
	return err
}

// run starts requests for d, or until the targets run out, and waits for their answers.
func (g *generator) run(ctx context.Context, d time.Duration) (tally, error) {
	return g.runOn(ctx, len(g.clients), d)
}

// warm is a short run. Huge objects get fewer connections, or their answers would take seconds.
func (g *generator) warm(ctx context.Context) error {
	_, err := g.runOn(ctx, min(len(g.clients), 1+warmBytes/len(g.targets(0).body)), warmUp)
	return err
}

func (g *generator) runOn(ctx context.Context, clients int, d time.Duration) (t tally, _ error) {
	var latencies replay.Histogram
	fetched, began, inFlight := g.origin.Stats().Requests, time.Now(), 0
	for i := range clients {
		sent, err := g.send(i, time.Since(began))
		if err != nil {
			return t, err
		}
		inFlight += sent
	}
	for inFlight > 0 {
		if time.Since(began) > d+patience {
			return t, fmt.Errorf("%d requests were unanswered after %v", inFlight, patience)
		}
		ready, err := g.poller.wait()
		if err := errors.Join(err, ctx.Err()); err != nil {
			return t, err
		}
		for _, i := range ready {
			done, err := g.receive(i)
			if err != nil {
				return t, err
			}
			if !done {
				continue
			}
			c, now := &g.clients[i], time.Since(began)
			latencies.Add(now - c.sent)
			t.requests, t.bytes = t.requests+1, t.bytes+int64(len(c.body))
			inFlight--
			if c.begin(nil); now >= d {
				continue
			}
			sent, err := g.send(i, now)
			if err != nil {
				return t, err
			}
			inFlight += sent
		}
	}
	t.elapsed, t.latency, t.fetches = time.Since(began), latencies.Summary(), g.origin.Stats().Requests-fetched
	return t, nil
}

// send returns how many requests it sent: one, or none after the last target.
func (g *generator) send(i int, now time.Duration) (int, error) {
	c := &g.clients[i]
	if c.begin(g.targets(c.next)); c.target == nil {
		return 0, nil
	}
	c.next, c.sent = c.next+len(g.clients), now
	if err := g.poller.write(i, c.request); err != nil {
		return 0, fmt.Errorf("%s: %w", c.url, err)
	}
	return 1, nil
}

func (g *generator) receive(i int) (done bool, _ error) {
	c := &g.clients[i]
	if c.target == nil {
		return false, errors.New("the proxy closed an idle connection, or sent more than its answer")
	}
	n, err := g.poller.read(i, g.buffer)
	if err == nil {
		done, err = c.feed(g.buffer[:n])
	}
	if err != nil {
		return false, fmt.Errorf("%s: %w", c.url, err)
	}
	return done, nil
}
