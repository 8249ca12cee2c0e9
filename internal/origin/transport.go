package origin

import (
	"context"
	"crypto/tls"
	"fmt"
	"net"
	"net/http"
	"net/url"
	"time"
)

const (
	maxIdleConns        = 512
	maxIdleConnsPerHost = 128
	idleConnTimeout     = 60 * time.Second
	// pingAfter finds out an HTTP/2 connection that has died, before more requests go down it.
	pingAfter = 30 * time.Second
)

// way is how a request leaves. Each has its own pool, so that other machines'
// clients never get a connection that was checked for this machine's.
type way struct {
	local, viaParent bool
	// upgrade needs HTTP/1.1.
	upgrade bool
}

func (c *Client) transport(w way) *http.Transport {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.transports[w] == nil {
		c.transports[w] = c.newTransport(w)
	}
	return c.transports[w]
}

func (c *Client) newTransport(w way) *http.Transport {
	t := &http.Transport{
		DialContext: func(ctx context.Context, _, address string) (wire net.Conn, err error) {
			if w.viaParent {
				wire, err = c.dialParent(ctx)
			} else {
				wire, err = c.dial(ctx, address, w.local)
			}
			if err != nil {
				return nil, err
			}
			return c.newConn(wire, wire), nil
		},
		DialTLSContext:         func(ctx context.Context, _, address string) (net.Conn, error) { return c.dialTLS(ctx, address, w) },
		ForceAttemptHTTP2:      !w.upgrade,
		HTTP2:                  &http.HTTP2Config{SendPingTimeout: pingAfter},
		DisableCompression:     true,
		MaxIdleConns:           maxIdleConns,
		MaxIdleConnsPerHost:    maxIdleConnsPerHost,
		IdleConnTimeout:        idleConnTimeout,
		ResponseHeaderTimeout:  c.timeout,
		MaxResponseHeaderBytes: MaxHeadBytes,
	}
	if w.viaParent {
		// Plain requests to all hosts share the connections to the parent.
		t.Proxy = func(req *http.Request) (*url.URL, error) {
			if req.URL.Scheme == "https" {
				return nil, nil
			}
			return &url.URL{Scheme: "http", Host: c.parent.address}, nil
		}
	}
	return t
}

// open returns a plain connection that ends at an address.
func (c *Client) open(ctx context.Context, address string, w way) (net.Conn, error) {
	if w.viaParent {
		return c.tunnelViaParent(ctx, address)
	}
	return c.dial(ctx, address, w.local)
}

// dialTLS does not leave the handshake to net/http, since conn must see the plain text of HTTP/1.
func (c *Client) dialTLS(ctx context.Context, address string, w way) (net.Conn, error) {
	wire, err := c.open(ctx, address, w)
	if err != nil {
		return nil, err
	}
	protocols := []string{"h2", "http/1.1"}
	if w.upgrade {
		protocols = protocols[1:]
	}
	session, err := c.handshake(ctx, wire, address, protocols...)
	switch {
	case err != nil:
		return nil, err
	case session.ConnectionState().NegotiatedProtocol == "h2":
		return session, nil
	}
	return c.newConn(session, wire), nil
}

// handshake always verifies the server. It closes wire if that fails.
func (c *Client) handshake(ctx context.Context, wire net.Conn, address string, protocols ...string) (*tls.Conn, error) {
	host, _, _ := net.SplitHostPort(address) // it has just been dialled
	session := tls.Client(wire, &tls.Config{RootCAs: c.roots, ServerName: host, NextProtos: protocols})
	ctx, cancel := context.WithTimeout(ctx, min(dialTimeout, c.timeout))
	defer cancel()
	if err := session.HandshakeContext(ctx); err != nil {
		_ = wire.Close()
		return nil, fmt.Errorf("in the TLS handshake: %w", err)
	}
	return session, nil
}
