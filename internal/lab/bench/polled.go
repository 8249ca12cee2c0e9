package bench

import (
	"context"
	"errors"
	"fmt"
	"net"
	"time"
)

// polled drives plain HTTP. It shares the machine with the proxy, so it takes one thread, and a write and a read for a small request.
type polled struct {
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

func newPolled(ctx context.Context, l load) (*polled, error) {
	p, err := newPoller()
	if err != nil {
		return nil, err
	}
	g := &polled{load: l, poller: p, buffer: make([]byte, readSize)}
	for i := range l.connections {
		if err := g.add(ctx); err != nil {
			g.close()
			return nil, err
		}
		g.clients = append(g.clients, client{exchange: exchange{mark: []byte(l.mark)}, next: i})
	}
	return g, nil
}

func (g *polled) close() { g.poller.close() }

func (g *polled) add(ctx context.Context) error {
	conn, err := g.connect(ctx)
	if err != nil {
		return err
	}
	defer conn.Close()
	return g.poller.adopt(conn.(*net.TCPConn))
}

func (g *polled) drive(ctx context.Context, clients int, d time.Duration, answered func(*target, time.Duration)) error {
	began, inFlight := time.Now(), 0
	for i := range clients {
		sent, err := g.send(i, time.Since(began))
		if err != nil {
			return err
		}
		inFlight += sent
	}
	for inFlight > 0 {
		if time.Since(began) > d+patience {
			return fmt.Errorf("%d requests were unanswered after %v", inFlight, patience)
		}
		ready, err := g.poller.wait()
		if err := errors.Join(err, ctx.Err()); err != nil {
			return err
		}
		for _, i := range ready {
			done, err := g.receive(i)
			if err != nil {
				return err
			}
			if !done {
				continue
			}
			c, now := &g.clients[i], time.Since(began)
			answered(c.target, now-c.sent)
			inFlight--
			if c.begin(nil); now >= d {
				continue
			}
			sent, err := g.send(i, now)
			if err != nil {
				return err
			}
			inFlight += sent
		}
	}
	return nil
}

// send returns how many requests it sent: one, or none after the last target.
func (g *polled) send(i int, now time.Duration) (int, error) {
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

func (g *polled) receive(i int) (done bool, _ error) {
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
