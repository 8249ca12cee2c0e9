// Package origin is the only code that talks to web servers. It sends what it
// is given, with none of net/http's additions, and only to addresses that the
// client may reach.
package origin

import (
	"context"
	"crypto/x509"
	"io"
	"net"
	"net/http"
	"net/netip"
	"net/url"
	"strings"
	"sync"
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
	Guard Guard
	// Timeout bounds the wait for a response's head, and stalls in a body being stored.
	Timeout time.Duration
	// Roots verifies origins; nil means the system's.
	Roots *x509.CertPool
	// Upstream is nil if origins are dialled directly.
	Upstream *Upstream
	// Lookup resolves the names that the parent will dial; nil means the system's resolver.
	Lookup func(ctx context.Context, network, host string) ([]netip.Addr, error)
	// Via is this node's entry in the field of that name.
	Via     string
	Metrics *metrics.Metrics
}

// Client is safe for concurrent use.
type Client struct {
	Guard    Guard
	timeout  time.Duration
	metrics  *metrics.Metrics
	lifetime context.Context
	stop     context.CancelFunc
	roots    *x509.CertPool
	via      string

	parent       *Upstream
	lookup       func(ctx context.Context, network, host string) ([]netip.Addr, error)
	resolutions  *lru.Cache[string, resolved]
	privateHosts *lru.Cache[string, struct{}]

	idle idlePool

	mu         sync.Mutex
	transports map[way]*http.Transport
}

// NewClient returns a client with no connections yet.
func NewClient(cfg Config) *Client {
	c := &Client{
		Guard: cfg.Guard, timeout: cfg.Timeout, metrics: cfg.Metrics, roots: cfg.Roots, via: cfg.Via,
		parent: cfg.Upstream, lookup: cfg.Lookup, transports: map[way]*http.Transport{},
	}
	if c.lookup == nil {
		c.lookup = net.DefaultResolver.LookupNetIP
	}
	c.lifetime, c.stop = context.WithCancel(context.Background())
	// These fail only on a size below one.
	c.privateHosts, _ = lru.New[string, struct{}](maxHosts)
	c.resolutions, _ = lru.New[string, resolved](maxHosts)
	return c
}

// Close ends every exchange.
func (c *Client) Close() {
	c.stop()
	c.mu.Lock()
	defer c.mu.Unlock()
	for _, transport := range c.transports {
		transport.CloseIdleConnections()
	}
}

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
	// Closing it must end a Read that is waiting.
	Body    io.ReadCloser
	Length  int64
	Trailer http.Header
	// Local tells whether the client is on this machine.
	Local bool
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
	out, respell := outgoing(req)
	w := way{local: req.Local, viaParent: c.viaParent(out.URL.Hostname()), upgrade: len(req.Header["Upgrade"]) > 0}
	watch := &exchange{interim: req.Interim, respell: respell, upload: req.Body}
	if w.viaParent {
		var err error
		if watch.vetted, err = c.vet(waiting, out.URL.Hostname(), portOf(out.URL), req.Local); err != nil {
			return nil, classify(err, false, false)
		}
		if out.URL.Scheme == "http" {
			_, authority, target := httpcache.SplitURL(req.URL)
			out.URL.Opaque, watch.respell = "//"+authority+target, nil
			c.parent.authorize(out.Header)
		}
	}
	send, sent := c.roundTrip, time.Now()
	if goesInline(req, w) && respell == nil {
		send = c.sendInline
	}
	raw, body, err := send(waiting, out, w, watch)
	if watch.source.IsValid() {
		c.metrics.OriginRequests.Inc()
		c.noteHost(out.URL.Hostname(), watch.source)
	}
	if err == nil {
		if err = incoming(raw, watch.head); w.viaParent && raw.StatusCode == http.StatusProxyAuthRequired {
			err = refusedByParent(raw.StatusCode)
		}
		if err != nil {
			_ = body.Close()
		}
	}
	if err != nil {
		return nil, classify(err, watch.source.IsValid(), watch.answered.Load())
	}
	if watch.gate != nil {
		watch.gate.decide(raw.StatusCode < 300)
	}

	body.bytes, body.timeout = c.metrics.OriginBytes, c.timeout
	upgrade := raw.Header["Upgrade"]
	httpcache.RemoveHopByHop(raw.Header)
	resp := &Response{
		Status: raw.StatusCode, Header: raw.Header, Length: raw.ContentLength,
		Body: body, Source: watch.source, Sent: sent, Received: time.Now(), raw: raw,
	}
	if upgraded, ok := raw.Body.(io.ReadWriteCloser); ok && raw.StatusCode == http.StatusSwitchingProtocols {
		resp.Upgraded = upgraded
		resp.Header["Connection"], resp.Header["Upgrade"] = []string{"Upgrade"}, upgrade
	}
	return resp, nil
}

func (c *Client) noteHost(host string, source netip.Addr) {
	if host = strings.ToLower(host); c.Guard.Class(source) == Public {
		c.privateHosts.Remove(host)
	} else {
		c.privateHosts.Add(host, struct{}{})
	}
}
