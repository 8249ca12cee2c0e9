package mirror

import (
	"context"
	"net/http"
	"slices"
	"strings"

	"github.com/pcache/pcache/internal/cache"
	"github.com/pcache/pcache/internal/httpcache"
	"github.com/pcache/pcache/internal/origin"
)

const maxRedirects = 5

// trail is a request on its way from a registry to the servers that it names, under the guards that its client is under.
type trail struct {
	mirror *Mirror
	pull   *Pull
	out    origin.Request
	// mayLeaveHTTPS is set if a digest protects the answer.
	mayLeaveHTTPS bool
	redirects     int
	// left says that the request has gone to another origin, and public that every server on the way was.
	left, public bool
}

// mayStayLocal reports whether a registry's response may lead to this machine's own addresses. Another machine's may not.
func (m *Mirror) mayStayLocal(p *Pull, resp *cache.Response) bool {
	return p.local && resp.Origin != nil && m.Origins.Guard.Class(resp.Origin.Source) == origin.Machine
}

func (p *Pull) checkPort(link string) error {
	if port := httpcache.Port(link); !p.local && !slices.Contains(p.ports, port) {
		return forbidden("--tunnel-ports", "Port %d is not in this node's --tunnel-ports.", port)
	}
	return nil
}

// follow sends the request, and returns the first response that is no redirect.
func (t *trail) follow(ctx context.Context) (*origin.Response, error) {
	for {
		if err := t.pull.checkPort(t.out.URL); err != nil {
			return nil, err
		}
		out := t.out
		resp, err := t.mirror.Origins.Do(ctx, &out)
		if err != nil {
			return nil, &HopError{t.host(), err}
		}
		class := t.mirror.Origins.Guard.Class(resp.Source)
		t.out.Local, t.public = t.out.Local && class == origin.Machine, t.public && class == origin.Public
		if !httpcache.IsRedirect(resp.Status) {
			return resp, nil
		}
		_ = resp.Body.Close()
		if err := t.redirect(resp.Header.Get("Location")); err != nil {
			return nil, err
		}
	}
}

func (t *trail) host() string {
	_, authority, _ := httpcache.SplitURL(t.out.URL)
	return authority
}

// redirect points the request at a Location.
func (t *trail) redirect(location string) error {
	if t.redirects++; t.redirects > maxRedirects {
		return failure(http.StatusBadGateway, "%s leads through more than %d redirects.", t.pull.Registry, maxRedirects)
	}
	location = httpcache.Resolve(t.out.URL, location)
	from, _ := httpcache.CanonicalURL(t.out.URL) // it has been asked
	to, err := httpcache.CanonicalURL(location)
	if err != nil {
		return failure(http.StatusBadGateway, "%s sent a redirect with no valid Location.", t.host())
	}
	if strings.HasPrefix(from, "https:") && !strings.HasPrefix(to, "https:") && !t.mayLeaveHTTPS {
		return failure(http.StatusBadGateway, "%s redirects from HTTPS to HTTP, and no digest protects the answer.", t.host())
	}
	if _, same := httpcache.SameOrigin(from, to); !same {
		t.left, t.out.Header = true, t.out.Header.Clone()
		t.out.Header.Del("Authorization")
	}
	t.out.URL = location
	return nil
}
