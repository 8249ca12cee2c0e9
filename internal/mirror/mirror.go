// Package mirror serves image registries over plain HTTP, so that a container
// runtime needs neither a proxy setting nor the node's CA. It turns a pull into
// a request for the registry's own HTTPS URL, which the cache answers as it
// would for a client of the proxy.
package mirror

import (
	"context"
	"io"
	"net/http"
	"net/netip"
	"net/url"
	"slices"
	"strings"
	"sync/atomic"

	"github.com/pcache/pcache/internal/cache"
	"github.com/pcache/pcache/internal/httpcache"
	"github.com/pcache/pcache/internal/metrics"
	"github.com/pcache/pcache/internal/origin"
	"github.com/pcache/pcache/internal/rules"
)

// Config is what a Mirror needs.
type Config struct {
	Cache   *cache.Cache
	Origins *origin.Client
}

// Settings are what can change while a Mirror serves.
type Settings struct {
	// Registries are the hosts that are served.
	Registries rules.Hosts
	// CredentialsFrom lists the clients that may send credentials, beside this machine's own.
	CredentialsFrom []netip.Prefix
	// Ports are those of registries, token servers and redirects that other machines' clients may reach.
	Ports []uint16
}

// Mirror is safe for concurrent use.
type Mirror struct {
	Config
	grants   *grants
	settings atomic.Pointer[Settings]
}

// New returns a Mirror that has no tokens yet.
func New(cfg Config, s Settings) *Mirror {
	m := &Mirror{Config: cfg, grants: newGrants()}
	m.Reload(s)
	return m
}

// Reload replaces the settings.
func (m *Mirror) Reload(s Settings) { m.settings.Store(&s) }

// Enabled reports whether any registry is served.
func (m *Mirror) Enabled() bool { return !m.settings.Load().Registries.Empty() }

// Serves reports whether a path is part of the registry API.
func Serves(path string) bool { return path == "/v2" || strings.HasPrefix(path, "/v2/") }

// Pull is a client's request, once the mirror has accepted it.
type Pull struct {
	Target
	method string
	// header holds the fields that any server on the way may see.
	header      http.Header
	credentials credentials
	// local says that the client is on this machine, and trusted that it may send credentials.
	local, trusted bool
	// ports are those that the client may reach, unless it is local.
	ports []uint16
}

func (m *Mirror) newPull(target Target, method string, header http.Header, client netip.Addr) *Pull {
	// Clients differ in the codings that they offer, and layers are compressed already.
	header.Set("Accept-Encoding", "identity")
	p := &Pull{Target: target, method: method, header: header, local: client.IsLoopback()}
	if !p.local {
		p.ports = m.settings.Load().Ports
	}
	return p
}

// passedOn lists the fields that reach the registry. The rest, such as cookies, were meant for the mirror's own address.
var passedOn = [...]string{"Accept", "User-Agent", "Via", "Range", "If-Range", "If-None-Match", "If-Modified-Since", "Cache-Control", "Pragma"}

// Accept checks a request without asking anyone. header holds its end-to-end fields. The error is an *Error.
func (m *Mirror) Accept(r *http.Request, header http.Header, client netip.Addr) (*Pull, error) {
	if r.Method != http.MethodGet && r.Method != http.MethodHead {
		return nil, failure(http.StatusMethodNotAllowed, "The mirror only reads. Push to the registry itself.")
	}
	if r.ContentLength != 0 {
		return nil, failure(http.StatusBadRequest, "A request to the mirror has no body.")
	}
	target, err := parseTarget(r.URL)
	if err != nil {
		return nil, err
	}
	p := m.newPull(target, r.Method, http.Header{}, client)
	p.trusted = p.local || slices.ContainsFunc(m.settings.Load().CredentialsFrom, func(network netip.Prefix) bool { return network.Contains(client) })
	for _, name := range passedOn {
		if values, ok := header[name]; ok {
			p.header[name] = values
		}
	}
	if p.credentials, err = parseCredentials(header["Authorization"]); err != nil {
		return nil, err
	}
	if p.credentials.given() && !p.trusted {
		return nil, forbidden("--mirror-credentials-from", "The mirror is plain HTTP, and takes no credentials from %s, which is not in its --mirror-credentials-from.", client)
	}
	if p.Registry == "" {
		return p, nil
	}
	if !m.settings.Load().Registries.Match(hostOf(p.Registry)) {
		return nil, forbidden("--mirror", "The registry %s is not in this node's --mirror.", p.Registry)
	}
	return p, p.checkPort("https://" + p.Registry)
}

// Do answers a pull, and never with a redirect. ctx ends when the client leaves.
func (m *Mirror) Do(ctx context.Context, p *Pull) (*cache.Response, error) {
	if p.URL == "" {
		return p.ping()
	}
	resp, err := m.orLastCopy(ctx, p)
	if err != nil {
		return nil, err
	}
	p.adapt(resp.Header)
	return resp, nil
}

// Get pulls one of a registry's URLs for a client that has no credentials, whether or not the registry is served.
func (m *Mirror) Get(ctx context.Context, registryURL string, header http.Header, client netip.Addr) (*cache.Response, error) {
	_, registry, path := httpcache.SplitURL(registryURL)
	target, err := parseTarget(&url.URL{Path: path, RawQuery: url.Values{"ns": {registry}}.Encode()})
	if err != nil {
		return nil, err
	}
	p := m.newPull(target, http.MethodGet, header.Clone(), client)
	p.header.Set("Accept", AnyManifest)
	if err := p.checkPort(p.URL); err != nil {
		return nil, err
	}
	return m.orLastCopy(ctx, p)
}

// ping answers /v2/, which clients ask before they name a registry. So it cannot carry a registry's
// challenge: a client would send that registry its password, and then another one the token.
func (p *Pull) ping() (*cache.Response, error) {
	// If this succeeded, podman would save a login that it then sends for every registry of the mirror.
	if p.credentials.isLogin {
		return nil, failure(http.StatusForbidden, "The mirror cannot tell which registry this login is for. Save it in auth.json, under the mirror's address and the registry's name.")
	}
	header := http.Header{"Content-Type": {"application/json"}, "Content-Length": {"2"}, "Cache-Control": {"no-store"}}
	if p.adapt(header); p.trusted {
		// A 200 may say that credentials would matter (RFC 9110 §11.6.1). podman and skopeo
		// send a login only after a challenge here, and a 401 would turn away dockerd if it has none.
		header.Set("Www-Authenticate", `Basic realm="PCache"`)
	}
	return &cache.Response{
		Status: http.StatusOK, Header: header, Body: io.NopCloser(strings.NewReader("{}")), Ready: true,
		Outcome: cache.Outcome{Result: metrics.Bypass},
	}, nil
}

// adapt makes a registry's fields fit for the mirror's address, which all registries share.
func (p *Pull) adapt(header http.Header) {
	for name := range header {
		if strings.HasPrefix(name, "Access-Control-") { // no web page may read through the mirror
			delete(header, name)
		}
	}
	for _, name := range [...]string{"Set-Cookie", "Location", "Content-Location", "Refresh", "Alt-Svc", "Strict-Transport-Security"} {
		delete(header, name)
	}
	if !p.trusted {
		delete(header, "Www-Authenticate") // the client would answer with a token, in the clear
	}
	next := p.nextPage(header["Link"])
	if delete(header, "Link"); next != "" {
		header.Set("Link", next)
	}
	header.Set("Docker-Distribution-Api-Version", "registry/2.0")
	header.Set("Content-Security-Policy", "sandbox")
	header.Set("X-Content-Type-Options", "nosniff")
}
