package origin

import (
	"context"
	"math"
	"net"
	"net/http"
	"net/url"
	"strconv"
	"strings"
	"sync"
	"time"

	"github.com/pcache/pcache/internal/httpcache"
)

const (
	maxIdleConns        = 512
	maxIdleConnsPerHost = 128
	idleConnTimeout     = 60 * time.Second
	// pingAfter finds out an HTTP/2 connection that has died, before more requests go down it.
	pingAfter = 30 * time.Second
	// readBuffer is large enough for most bodies to come with their head.
	readBuffer = 16 << 10
)

// way is how a request leaves. Each has its own connections, so that other
// machines' clients never get one that was checked for this machine's.
type way struct {
	local, viaParent bool
	// http1 rules out HTTP/2.
	http1 bool
	// narrow gives each HTTP/2 stream a small window.
	narrow bool
}

// pool is a set of connections to origins: the one that all clients share, or one login's own.
type pool struct {
	client *Client
	// single is set if the pool is a single connection, which lasts as long as a client's.
	single *singleConn

	mu         sync.Mutex
	transports map[way]*http.Transport
}

func (p *pool) transport(w way) *http.Transport {
	p.mu.Lock()
	defer p.mu.Unlock()
	if p.transports == nil {
		p.transports = map[way]*http.Transport{}
	}
	if p.transports[w] == nil {
		p.transports[w] = p.newTransport(w)
	}
	return p.transports[w]
}

func (p *pool) closeIdle() {
	p.mu.Lock()
	defer p.mu.Unlock()
	for _, transport := range p.transports {
		transport.CloseIdleConnections()
	}
}

// reset leaves the present connections to finish what they carry.
func (p *pool) reset() {
	p.mu.Lock()
	defer p.mu.Unlock()
	for _, transport := range p.transports {
		transport.CloseIdleConnections()
	}
	p.transports = nil
}

func (p *pool) newTransport(w way) *http.Transport {
	c := p.client
	t := &http.Transport{
		DialContext:            p.dialer(w, c.dialPlain),
		DialTLSContext:         p.dialer(w, c.dialTLS),
		ForceAttemptHTTP2:      !w.http1,
		HTTP2:                  &http.HTTP2Config{SendPingTimeout: pingAfter, MaxReceiveBufferPerStream: w.window()},
		DisableCompression:     true,
		MaxIdleConns:           maxIdleConns,
		MaxIdleConnsPerHost:    maxIdleConnsPerHost,
		ResponseHeaderTimeout:  c.Timeout(),
		MaxResponseHeaderBytes: MaxHeadBytes,
		ReadBufferSize:         readBuffer,
	}
	if p.single == nil {
		t.IdleConnTimeout = idleConnTimeout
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

func (p *pool) dialer(w way, dial func(context.Context, string, way) (net.Conn, error)) func(context.Context, string, string) (net.Conn, error) {
	return func(ctx context.Context, _, address string) (net.Conn, error) {
		if p.single != nil {
			return p.single.dialOnce(func() (net.Conn, error) { return dial(ctx, address, w) })
		}
		return dial(ctx, address, w)
	}
}

func (c *Client) dialPlain(ctx context.Context, address string, w way) (plain net.Conn, err error) {
	if w.viaParent {
		plain, err = c.dialParent(ctx)
	} else {
		plain, err = c.dial(ctx, address, w.local)
	}
	if err != nil {
		return nil, err
	}
	return c.newConn(plain, &wire{Conn: plain}), nil
}

// reuseWithin returns for how long after a response its connection may carry another
// request. A request that crosses the origin's close is lost, and only some may be repeated.
func reuseWithin(keepAlive *time.Duration, repeatable bool) time.Duration {
	const (
		margin = time.Second
		// Common servers that state no time wait at least 2 s.
		unstated = 1500 * time.Millisecond
	)
	switch {
	case keepAlive != nil:
		return max(*keepAlive-margin, *keepAlive/2)
	case repeatable:
		return math.MaxInt64
	}
	return unstated
}

// statedKeepAlive returns the timeout of a Keep-Alive field, or nil if there is none.
func statedKeepAlive(header http.Header) *time.Duration {
	for parameter := range httpcache.Members(header["Keep-Alive"]) {
		name, value, _ := strings.Cut(parameter, "=")
		if seconds, err := strconv.ParseUint(strings.Trim(value, `" `), 10, 31); err == nil && strings.EqualFold(strings.TrimSpace(name), "timeout") {
			return new(time.Duration(seconds) * time.Second)
		}
	}
	return nil
}
