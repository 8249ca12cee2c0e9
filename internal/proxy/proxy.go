// Package proxy is the front door: HTTP in, CONNECT, and who may connect.
package proxy

import (
	"context"
	"crypto/rand"
	"crypto/tls"
	"fmt"
	"log/slog"
	"net"
	"net/http"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"golang.org/x/time/rate"

	"github.com/pcache/pcache/internal/cache"
	"github.com/pcache/pcache/internal/httpcache"
	"github.com/pcache/pcache/internal/journal"
	"github.com/pcache/pcache/internal/metrics"
	"github.com/pcache/pcache/internal/mirror"
	"github.com/pcache/pcache/internal/origin"
	"github.com/pcache/pcache/internal/rawtcp"
)

// Limits on a request's head, well above what browsers and build tools send.
const (
	maxURLBytes    = 64 << 10
	maxHeaderBytes = 128 << 10
	maxFields      = 1000

	// On the wire these leave room for a method, a version and punctuation.
	maxLineBytes = maxURLBytes + 1<<10
	maxHeadBytes = maxLineBytes + maxHeaderBytes + 8*maxFields
)

// Config is what a Proxy needs.
type Config struct {
	Cache   *cache.Cache
	Origins *origin.Client
	Mirror  *mirror.Mirror
	// Name is this node's pseudonym in Via, from NewName.
	Name    string
	Metrics *metrics.Metrics
	Journal *journal.Journal
	Log     *slog.Logger
}

// NewName returns a pseudonym that no other proxy has, by which a node knows its own requests.
func NewName() string { return "pcache-" + strings.ToLower(rand.Text()[:8]) }

// Proxy serves clients on any number of listeners.
type Proxy struct {
	Config
	current atomic.Pointer[Settings]
	// remoteConns has the open connections of other machines' clients as its keys.
	remoteConns    sync.Map
	server         *http.Server
	decrypted      *handoff
	serveDecrypted sync.Once
	// open and refusing count the connections of all listeners.
	open, refusing atomic.Int64
	// tickets holds and rotates the keys by which a session is resumed in another tunnel.
	tickets tls.Config
	// distrust spaces the warnings about clients that refuse the CA.
	distrust rate.Sometimes
	// refusals spaces the warnings about each setting that turns clients away.
	refusals   map[string]*rate.Sometimes
	refusalsMu sync.Mutex
	// via is this node's entry in the Via field of HTTP/1.1.
	via string
	// draining ends the fast path, and lifetime the tunnels and hits, which the server does not know of.
	draining, lifetime context.Context
	drain, stop        context.CancelFunc
	// These are held for reading by each. Unlike a WaitGroup, that lets one begin during the wait.
	tunnels, lastHits sync.RWMutex
}

// New returns a Proxy that is not serving yet.
func New(cfg Config, s Settings) *Proxy {
	p := &Proxy{Config: cfg, via: "1.1 " + cfg.Name, decrypted: newHandoff(), distrust: rate.Sometimes{Interval: time.Minute}, refusals: map[string]*rate.Sometimes{}}
	p.current.Store(&s)
	p.lifetime, p.stop = context.WithCancel(context.Background())
	p.draining, p.drain = context.WithCancel(context.Background())
	p.server = &http.Server{
		Handler:           p,
		ReadHeaderTimeout: s.HeaderTimeout,
		IdleTimeout:       s.IdleTimeout,
		MaxHeaderBytes:    maxHeadBytes,
		ErrorLog:          slog.NewLogLogger(cfg.Log.Handler(), slog.LevelWarn),
		ConnContext:       withClientConn,
		ConnState:         trackState,

		DisableGeneralOptionsHandler: true,
	}
	return p
}

// Serve returns http.ErrServerClosed once the proxy is shut down.
func (p *Proxy) Serve(l net.Listener) error {
	if tcp, ok := l.(*net.TCPListener); ok {
		rawtcp.UnpaceLoopback(tcp)
	}
	p.serveDecrypted.Do(func() {
		go p.server.Serve(p.decrypted) //nolint:errcheck // it ends only by being closed
	})
	return p.server.Serve(newListener(l, p))
}

// Shutdown lets requests and tunnels finish until ctx ends, and then cuts them off.
func (p *Proxy) Shutdown(ctx context.Context) {
	p.drain()
	context.AfterFunc(ctx, p.stop)
	if p.server.Shutdown(ctx) != nil {
		p.stop()
		_ = p.server.Close()
	}
	p.lastHits.Lock()
	p.lastHits.Unlock() //nolint:staticcheck // it is only the wait that matters
	// Most tunnels are idle browser connections, which would never finish.
	const tunnelGrace = time.Second
	ctx, cancel := context.WithTimeout(ctx, tunnelGrace)
	defer cancel()
	context.AfterFunc(ctx, p.stop)
	p.tunnels.Lock()
	defer p.tunnels.Unlock()
}

func (p *Proxy) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	x := &exchange{proxy: p, w: w, r: r, conn: clientConnOf(r.Context()), start: time.Now()}
	defer x.finish()
	if x.conn.refusal != nil {
		x.conn.spoil()
		x.fail(x.conn.refusal)
		return
	}
	if !x.conn.multiplexed {
		r.RequestURI = x.conn.head.Target()
		x.conn.head.Restore(r.Header, "", false)
	}
	x.mirrored = p.forMirror(r, x.conn)
	switch refusal := p.check(r, x.conn); {
	case refusal != nil:
		x.fail(refusal)
	case r.Method == http.MethodConnect:
		x.tunnel()
	case x.mirrored:
		x.pull()
	default:
		x.forward()
	}
}

// check says why a request is refused before anyone is asked, if so.
func (p *Proxy) check(r *http.Request, conn *clientConn) *problem {
	fields, size := 0, 0
	for name, values := range r.Header {
		for _, value := range values {
			fields, size = fields+1, size+len(name)+len(value)
		}
	}
	if conn.tunnel != "" {
		if refusal := confine(r, conn.tunnel); refusal != nil {
			return refusal
		}
	}
	switch {
	case len(r.RequestURI) > maxURLBytes:
		return urlTooLong()
	case fields > maxFields || size > maxHeaderBytes:
		return headerTooLarge()
	case r.ContentLength < 0 && !conn.multiplexed && conn.head.Has("Content-Length"), !r.ProtoAtLeast(1, 1) && conn.head.Has("Transfer-Encoding"):
		conn.spoil() // RFC 9112 §6.1
		return denied(http.StatusBadRequest, "Transfer-Encoding goes with neither Content-Length nor HTTP/1.0.")
	case slices.ContainsFunc(r.Header["Via"], func(via string) bool { return strings.Contains(via, p.Name) }):
		return &problem{status: http.StatusLoopDetected, kind: string(origin.FailureLoop), explain: "This request has already passed through this proxy."}
	case r.Method == http.MethodConnect:
		return p.checkTunnel(r, conn)
	case p.forMirror(r, conn):
		return nil
	case !r.URL.IsAbs() && mirror.Serves(r.URL.Path):
		return denied(http.StatusBadRequest, "This proxy mirrors no image registry. Its --mirror would list them.")
	case !r.URL.IsAbs():
		return denied(http.StatusBadRequest, "This is a proxy, not a web site. Set it as your client's HTTP proxy.")
	case r.URL.Scheme != "http" && r.URL.Scheme != "https":
		return denied(http.StatusNotImplemented, "The proxy speaks http and https, and not "+r.URL.Scheme+".")
	}
	if _, err := httpcache.CanonicalURL(r.RequestURI); err != nil {
		return denied(http.StatusBadRequest, fmt.Sprintf("The URL %v.", err))
	}
	return nil
}

func urlTooLong() *problem {
	return denied(http.StatusRequestURITooLong, fmt.Sprintf("The URL is longer than %d bytes.", maxURLBytes))
}

func headerTooLarge() *problem {
	return denied(http.StatusRequestHeaderFieldsTooLarge, fmt.Sprintf("The header has more than %d fields or %d bytes.", maxFields, maxHeaderBytes))
}
