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
	// These need HTTPS. reconnect makes a connection for each request, and resume has that resume the last one's session.
	http2, reconnect, resume bool
}

// generator keeps one request in flight on each connection.
type generator struct {
	load
	driver
}

type driver interface {
	// drive starts requests on the first connections for d, or until the targets run out, and waits for their answers.
	drive(ctx context.Context, connections int, d time.Duration, answered func(*target, time.Duration)) error
	close()
}

func (l load) dial(ctx context.Context) (g generator, err error) {
	if g.load = l; isSecure(l.origin.URL) {
		g.driver = newSessions(l)
	} else {
		g.driver, err = newPolled(ctx, l)
	}
	return g, err
}

func (g generator) run(ctx context.Context, d time.Duration) (tally, error) {
	return g.runOn(ctx, g.connections, d)
}

// warm is a short run. Huge objects get fewer connections, or their answers would take seconds.
func (g generator) warm(ctx context.Context) error {
	_, err := g.runOn(ctx, min(g.connections, 1+warmBytes/len(g.targets(0).body)), warmUp)
	return err
}

func (g generator) runOn(ctx context.Context, connections int, d time.Duration) (t tally, _ error) {
	var latencies replay.Histogram
	before, began := g.origin.Stats(), time.Now()
	err := g.drive(ctx, connections, d, func(answered *target, latency time.Duration) {
		latencies.Add(latency)
		t.requests, t.bytes = t.requests+1, t.bytes+int64(len(answered.body))
	})
	t.elapsed, t.latency = time.Since(began), latencies.Summary()
	t.countOrigin(before, g.origin.Stats())
	return t, err
}

// connect returns a connection to the proxy, or through it.
func (l load) connect(ctx context.Context) (net.Conn, error) {
	conn, err := (&net.Dialer{Timeout: patience}).DialContext(ctx, "tcp", l.proxy)
	if err == nil && l.tunnel {
		if err = openTunnel(conn, hostOf(l.origin.URL)); err != nil {
			return nil, errors.Join(fmt.Errorf("CONNECT: %w", err), conn.Close())
		}
	}
	return conn, err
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
