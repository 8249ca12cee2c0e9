package cache

import (
	"maps"
	"net/http"
	"slices"
	"strings"

	"github.com/pcache/pcache/internal/httpcache"
	"github.com/pcache/pcache/internal/origin"
)

const maxRedirects = 5

// travels lists the request fields that go along to another origin.
var travels = [...]string{"Accept", "Accept-Encoding", "User-Agent", "Via", "Range", "If-Range", "If-None-Match", "If-Modified-Since"}

func isRedirect(resp *origin.Response) bool {
	return httpcache.IsRedirect(resp.Status) && resp.Header.Get("Location") != ""
}

// redirects is how a response was reached.
type redirects struct {
	// followed says that it came by way of redirects, and shared that they are the same for everyone.
	followed, shared bool
}

// send asks the origin, and follows its redirects if the URL's rule says so.
func (c *Cache) send(req *request, out origin.Request) (*origin.Response, error) {
	resp, err := c.Origins.Do(req.waiting, unencoded(req, &out))
	if req.via = (redirects{}); err != nil || !req.rule.Follow || out.Method != http.MethodGet {
		return resp, err
	}
	return c.follow(req, out, resp), nil
}

// unencoded has a request ask for the file's own bytes, if a digest or a length must vouch for them.
func unencoded(req *request, out *origin.Request) *origin.Request {
	if (req.rule.Digest != nil || req.rule.IgnoreQuery) && out.Header["Accept-Encoding"] != nil {
		out.Header = maps.Clone(out.Header)
		out.Header.Set("Accept-Encoding", "identity")
	}
	return out
}

// follow returns what a response's redirects lead to. Where the client might do
// better by itself, or must judge for itself, it returns the first response.
func (c *Cache) follow(req *request, out origin.Request, first *origin.Response) *origin.Response {
	source, guard := first.Source, &c.Origins.Guard
	// Another machine's server may not lead to this machine's own.
	out.Local = out.Local && guard.Class(source) == origin.Machine
	downgraded, shared := false, true
	for resp, hops := first, 0; hops < maxRedirects && isRedirect(resp) && redirect(&out, resp); hops++ {
		downgraded = downgraded || strings.HasPrefix(req.URL, "https:") && !strings.HasPrefix(strings.ToLower(out.URL), "https:")
		if downgraded && req.rule.Digest == nil {
			break
		}
		hop := httpcache.Receive(resp.Status, resp.Header, resp.Sent, resp.Received)
		shared = shared && len(resp.Dropped) == 0 && httpcache.SharedRedirect(&req.Request, &hop, resp.Header["Set-Cookie"] != nil)
		var err error
		if resp, err = c.Origins.Do(req.waiting, &out); err != nil {
			break
		}
		// The result is as private as the most private hop.
		if guard.Class(resp.Source) > guard.Class(source) {
			source = resp.Source
		}
		if !standsForTheFile(resp, downgraded) {
			_ = resp.Body.Close()
			continue
		}
		_ = first.Body.Close()
		httpcache.RemovePersonal(resp.Header) // they are another host's
		keepRedirectFields(resp.Header, first.Header)
		removeLink(resp.Header, out.URL)
		resp.Source, resp.Sent, req.via = source, first.Sent, redirects{followed: true, shared: shared}
		return resp
	}
	return first
}

// keepRedirectFields adds what a redirect said of its file, such as X-Repo-Commit, which clients look for in a HEAD.
func keepRedirectFields(file, redirect http.Header) {
	for name, values := range redirect {
		vendors := strings.HasPrefix(name, "X-") || strings.HasPrefix(name, "Docker-")
		if signed := strings.Contains(strings.Join(values, ""), "?"); vendors && !signed && file[name] == nil {
			file[name] = values
		}
	}
}

// removeLink deletes the fields that repeat a link's query, which would let whoever reads them use the link.
func removeLink(header http.Header, link string) {
	const shortest = 20 // shorter text is in many fields by chance
	if _, query, _ := strings.Cut(link, "?"); len(query) >= shortest {
		maps.DeleteFunc(header, func(_ string, values []string) bool { return strings.Contains(strings.Join(values, " "), query) })
	}
}

// standsForTheFile reports whether a hop's response may go out under the first
// URL. Once HTTPS has been left, only a body that can be verified may.
func standsForTheFile(resp *origin.Response, downgraded bool) bool {
	switch resp.Status {
	case http.StatusOK:
		return !httpcache.IsPage(resp.Header) && (!downgraded || !httpcache.IsEncoded(resp.Header))
	case http.StatusPartialContent, http.StatusRequestedRangeNotSatisfiable:
		return !downgraded
	}
	return resp.Status == http.StatusNotModified
}

// redirect points out at a response's Location.
func redirect(out *origin.Request, resp *origin.Response) bool {
	location := httpcache.Resolve(out.URL, resp.Header.Get("Location"))
	from, _ := httpcache.CanonicalURL(out.URL)
	to, err := httpcache.CanonicalURL(location)
	if err != nil || out.RedirectPorts != nil && !slices.Contains(out.RedirectPorts, httpcache.Port(to)) {
		return false
	}
	if _, same := httpcache.SameOrigin(from, to); !same {
		header := http.Header{}
		for _, name := range travels {
			if values, ok := out.Header[name]; ok {
				header[name] = values
			}
		}
		out.Header = header
	}
	out.URL = location
	return true
}
