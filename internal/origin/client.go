// Package origin is the only code that talks to web servers. It sends what it
// is given, with none of net/http's additions, and only to addresses that the
// client may reach.
package origin

import (
	"context"
	"crypto/x509"
	"io"
	"log/slog"
	"net"
	"net/http"
	"net/netip"
	"net/url"
	"strings"
	"sync/atomic"
	"time"

	lru "github.com/hashicorp/golang-lru/v2"

	"github.com/pcache/pcache/internal/httpcache"
	"github.com/pcache/pcache/internal/metrics"
)

const (
	// MaxHeadBytes bounds the head of a response.
	MaxHeadBytes = 256 << 10

	// maxHosts bounds each table of what is known of hosts.
	maxHosts = 1024
)

// Config is what a Client needs.
type Config struct {
	// Proxies and Admin are this node's own listeners, and Public the ranges to treat as public.
	Proxies []netip.AddrPort
	Admin   netip.AddrPort
	Public  []netip.Prefix
	// Timeout bounds the wait for a response's head, and stalls in a body being stored.
	Timeout time.Duration
	// Roots verifies origins; nil means the system's.
	Roots *x509.CertPool
	// Upstream is nil if origins are dialled directly.
	Upstream *Upstream
	// Lookup resolves the names that the parent will dial; nil means the system's resolver.
	Lookup func(ctx context.Context, network, host string) ([]netip.Addr, error)
	// Dial, if set, replaces the system's network, and with it the Guard's check of each address.
	Dial func(ctx context.Context, address string) (net.Conn, error)
	// Via is this node's entry in the field of that name.
	Via     string
	Metrics *metrics.Metrics
	Log     *slog.Logger
}

// Client is safe for concurrent use.
type Client struct {
	Guard    Guard
	maxWait  atomic.Int64 // Config.Timeout
	metrics  *metrics.Metrics
	log      *slog.Logger
	lifetime context.Context
	stop     context.CancelFunc
	roots    *x509.CertPool
	via      string
	network  func(ctx context.Context, address string) (net.Conn, error)

	parent       *Upstream
	lookup       func(ctx context.Context, network, host string) ([]netip.Addr, error)
	resolutions  *lru.Cache[string, resolved]
	privateHosts *lru.Cache[string, struct{}]

	// These hold addresses, as host:port.
	needHTTP1, askForCertificate, needCertificate *recent

	shared *pool
	// wide has a token for each download with a wide window.
	wide chan struct{}
}

// NewClient returns a client with no connections yet.
func NewClient(cfg Config) *Client {
	c := &Client{
		Guard: Guard{Proxies: cfg.Proxies, Admin: cfg.Admin}, metrics: cfg.Metrics, log: cfg.Log, roots: cfg.Roots, via: cfg.Via,
		parent: cfg.Upstream, lookup: cfg.Lookup, network: cfg.Dial,
		needHTTP1: newRecent(), askForCertificate: newRecent(), needCertificate: newRecent(),
	}
	if c.lookup == nil {
		c.lookup = net.DefaultResolver.LookupNetIP
	}
	c.shared, c.wide = &pool{client: c}, make(chan struct{}, maxWide)
	c.lifetime, c.stop = context.WithCancel(context.Background())
	// These fail only on a size below one.
	c.privateHosts, _ = lru.New[string, struct{}](maxHosts)
	c.resolutions, _ = lru.New[string, resolved](maxHosts)
	c.Reload(cfg.Public, cfg.Timeout)
	return c
}

// Reload replaces Config.Public and Config.Timeout. Later requests use no connection that the old guard has checked.
func (c *Client) Reload(public []netip.Prefix, timeout time.Duration) {
	if c.Guard.SetPublic(public) {
		c.privateHosts.Purge()
	}
	c.maxWait.Store(int64(timeout))
	c.shared.reset()
}

// Timeout returns the present Config.Timeout.
func (c *Client) Timeout() time.Duration { return time.Duration(c.maxWait.Load()) }

// Close ends every exchange.
func (c *Client) Close() {
	c.stop()
	c.CloseIdle()
}

// CloseIdle closes the connections that wait for a request.
func (c *Client) CloseIdle() { c.shared.closeIdle() }

// SeemsPublic reports whether nothing known says that a URL's host is private.
func (c *Client) SeemsPublic(canonicalURL string) bool {
	_, authority, _ := httpcache.SplitURL(canonicalURL)
	host := (&url.URL{Host: authority}).Hostname()
	if addr, ok := literal(host); ok {
		return c.Guard.Class(addr) == Public
	}
	return !c.privateHosts.Contains(host)
}

// Request is what to send to an origin.
type Request struct {
	Method string
	// URL is absolute, and spelled as the client spelled it.
	URL    string
	Header http.Header
	// Body is nil if there is none; Length is then 0, and -1 if unknown.
	// A Read may still be waiting when the exchange ends, and the caller must end it.
	Body    io.Reader
	Length  int64
	Trailer http.Header
	// Local tells whether the client is on this machine.
	Local bool
	// RedirectPorts, if set, are the only ports to which a redirect may be followed for the client.
	RedirectPorts []uint16
	// PublicToken says that the only credential in Header is a token that this node got without any.
	PublicToken bool
	// Login is set if the request must go over a connection that is its client's alone.
	Login *Login
	// Interim, if set, gets each 1xx response but 101.
	Interim func(status int, header http.Header)
}

// Response is what an origin answered.
type Response struct {
	Status int
	// Header holds the end-to-end fields.
	Header http.Header
	// Length is -1 if unknown.
	Length int64
	Body   *Body
	// UntilClose says that only the connection's close marks the end of the body.
	UntilClose bool
	// Secure says that it came over TLS.
	Secure bool
	// Dropped names the fields whose lines were malformed, and are not in Header.
	Dropped []string
	// Upgraded is the connection after a 101.
	Upgraded       io.ReadWriteCloser
	Source         netip.Addr
	Sent, Received time.Time

	raw *http.Response
}

// Trailer returns the announced trailer fields, with their values once Body has ended.
func (r *Response) Trailer() http.Header { return r.raw.Trailer }

// Do sends a request and returns the response's head. Its error is an *Error.
// The wait ends with waiting; the body lives until it or the Client is closed.
func (c *Client) Do(waiting context.Context, req *Request) (*Response, error) {
	ctx, cancel := context.WithCancelCause(c.lifetime)
	defer context.AfterFunc(waiting, func() { cancel(context.Cause(waiting)) })()
	x, err := c.newExchange(ctx, req)
	if err != nil {
		cancel(err)
		return nil, classify(err, false, false)
	}
	freeWindow := c.chooseWindow(x)
	raw, err := x.send(ctx)
	if err != nil || raw.ProtoMajor != 2 || raw.ContentLength >= 0 && raw.ContentLength <= narrowWindow {
		freeWindow()
	}
	if x.source.IsValid() {
		c.metrics.OriginRequests.Inc()
		c.noteHost(x.out.URL.Hostname(), x.source)
	}
	if c.refusedForCertificate(ctx, x, raw, err) {
		err = errClientCertificate
	} else if err == nil {
		err = x.accept(raw)
	}
	if err != nil {
		freeWindow()
		if cancel(err); raw != nil {
			_ = raw.Body.Close()
		}
		return nil, classify(err, x.source.IsValid(), x.answered.Load())
	}
	return x.response(raw, &Body{ctx: ctx, cancel: cancel, freeWindow: freeWindow, bytes: c.metrics.OriginBytes, timeout: c.Timeout()}), nil
}

func (c *Client) noteHost(host string, source netip.Addr) {
	if host = strings.ToLower(host); c.Guard.Class(source) == Public {
		c.privateHosts.Remove(host)
	} else {
		c.privateHosts.Add(host, struct{}{})
	}
}
