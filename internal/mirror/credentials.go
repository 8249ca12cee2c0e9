package mirror

import (
	"context"
	"net/http"
	"strings"

	"github.com/pcache/pcache/internal/cache"
	"github.com/pcache/pcache/internal/httpcache"
	"github.com/pcache/pcache/internal/origin"
)

// credentials is a client's Authorization: a token, a login or nothing.
type credentials struct {
	field   string
	isLogin bool
}

func (c credentials) given() bool { return c.field != "" }

func parseCredentials(fields []string) (credentials, error) {
	if len(fields) == 0 {
		return credentials{}, nil
	}
	user, password, isLogin := (&http.Request{Header: http.Header{"Authorization": fields}}).BasicAuth()
	scheme, _, _ := strings.Cut(fields[0], " ")
	switch {
	// Other schemes log in a connection, and the node's connections are shared.
	case len(fields) > 1 || !isLogin && !strings.EqualFold(scheme, "Bearer"):
		return credentials{}, failure(http.StatusBadRequest, "The mirror takes one Authorization, with a Bearer token or a Basic login.")
	case len(fields[0]) > maxTokenBytes:
		return credentials{}, failure(http.StatusBadRequest, "The Authorization is longer than %d bytes.", maxTokenBytes)
	case isLogin && user == "" && password == "": // what podman sends if it has no login
		return credentials{}, nil
	}
	return credentials{fields[0], isLogin}, nil
}

// authorised asks the registry as a runtime would. A client's token goes to the registry as it is. For any
// other client the node answers the registry's challenge: with the client's login, or else anonymously.
func (m *Mirror) authorised(ctx context.Context, p *Pull) (*cache.Response, error) {
	if p.credentials.given() && !p.credentials.isLogin {
		return m.ask(ctx, p, grant{authorization: p.credentials.field})
	}
	key := p.grantKey()
	if known, ok := m.grants.get(key); ok {
		resp, err := m.ask(ctx, p, known)
		if err != nil || !refuses(resp.Status) {
			return resp, err
		}
		discard(resp)
		m.grants.Remove(key)
	}

	refusal, err := m.ask(ctx, p, grant{})
	if err != nil || refusal.Status != http.StatusUnauthorized {
		return refusal, err
	}
	fresh, err := m.answer(ctx, p, refusal)
	if err == nil && fresh.authorization == "" {
		return refusal, nil
	}
	var resp *cache.Response
	if err == nil {
		resp, err = m.ask(ctx, p, fresh)
	}
	if err == nil && refuses(resp.Status) {
		m.grants.Remove(key)
		if !p.credentials.given() { // the first challenge lets the client try its own credentials
			discard(resp)
			return refusal, nil
		}
	}
	discard(refusal)
	return resp, err
}

func refuses(status int) bool {
	return status == http.StatusUnauthorized || status == http.StatusForbidden
}

func discard(resp *cache.Response) {
	if resp.Body != nil {
		_ = resp.Body.Close()
	}
}

// ask sends one request through the cache, and follows any redirect that comes back.
func (m *Mirror) ask(ctx context.Context, p *Pull, g grant) (*cache.Response, error) {
	resp, err := m.Cache.DoOnline(ctx, p.request(g))
	if err != nil || !httpcache.IsRedirect(resp.Status) {
		return resp, err
	}
	return m.followPull(ctx, p, p.request(g), resp)
}

func (p *Pull) request(g grant) *origin.Request {
	req := &origin.Request{Method: p.method, URL: p.URL, Header: p.header.Clone(), Local: p.local, RedirectPorts: p.ports, PublicToken: g.public}
	if g.authorization != "" {
		req.Header.Set("Authorization", g.authorization)
	}
	return req
}
