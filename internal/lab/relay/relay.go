// Package relay passes connections on to one of the hosts behind a name, which
// lets compose publish one container of a scaled service.
package relay

import (
	"context"
	"errors"
	"io"
	"net"
	"slices"
	"sync"
	"time"

	"golang.org/x/net/netutil"
)

const (
	dialTimeout = 2 * time.Second
	// maxTries is how many other hosts a connection tries when the chosen one fails.
	maxTries       = 3
	maxConnections = 4096
)

// Relay stays with one host on all its ports, for as long as that one answers.
type Relay struct {
	Name   string
	Lookup func(ctx context.Context, host string) ([]string, error)

	mu     sync.Mutex
	chosen string
}

// Serve passes the listener's connections on to a port of the host, until ctx ends.
func (r *Relay) Serve(ctx context.Context, listener net.Listener, port string) error {
	listener = netutil.LimitListener(listener, maxConnections)
	defer context.AfterFunc(ctx, func() { _ = listener.Close() })()
	for {
		client, err := listener.Accept()
		if ctx.Err() != nil {
			return nil
		} else if err != nil {
			return err
		}
		go func() {
			defer client.Close()
			if host, err := r.dial(ctx, port); err == nil {
				defer host.Close()
				splice(client, host)
			}
		}()
	}
}

func (r *Relay) dial(ctx context.Context, port string) (net.Conn, error) {
	r.mu.Lock()
	defer r.mu.Unlock()
	dial := func(host string) (net.Conn, error) {
		return (&net.Dialer{Timeout: dialTimeout}).DialContext(ctx, "tcp", net.JoinHostPort(host, port))
	}
	if r.chosen != "" {
		if conn, err := dial(r.chosen); err == nil {
			return conn, nil
		}
	}
	hosts, err := r.Lookup(ctx, r.Name)
	hosts = slices.DeleteFunc(hosts, func(host string) bool { return host == r.chosen })
	for _, host := range hosts[:min(len(hosts), maxTries)] {
		var conn net.Conn
		if conn, err = dial(host); err == nil {
			r.chosen = host
			return conn, nil
		}
	}
	return nil, errors.Join(errors.New("no host answers"), err)
}

// splice returns when the host has finished. A client that finishes first still gets its answer.
func splice(client, host net.Conn) {
	go func() {
		_, _ = io.Copy(host, client) // either way, nothing more will come
		_ = host.(*net.TCPConn).CloseWrite()
	}()
	_, _ = io.Copy(client, host)
}
