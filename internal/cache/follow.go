package cache

import (
	"net/http"
	"net/url"
	"strings"

	"github.com/pcache/pcache/internal/httpcache"
	"github.com/pcache/pcache/internal/origin"
)

const maxRedirects = 5

// travels lists the request fields that go along to another origin.
var travels = [...]string{"Accept", "Accept-Encoding", "User-Agent", "Via", "Range", "If-Range", "If-None-Match", "If-Modified-Since"}

func isRedirect(resp *origin.Response) bool {
	switch resp.Status {
	case http.StatusMovedPermanently, http.StatusFound, http.StatusSeeOther, http.StatusTemporaryRedirect, http.StatusPermanentRedirect:
		return resp.Header.Get("Location") != ""
	}
	return false
}

func isPage(resp *origin.Response) bool {
	return strings.HasPrefix(strings.ToLower(resp.Header.Get("Content-Type")), "text/html")
}

// send asks the origin, and follows its redirects if the URL's rule says so.
// Where they do not lead to a file, the client gets the redirect itself.
func (c *Cache) send(req *request, out origin.Request) (*origin.Response, error) {
	first, err := c.Origins.Do(req.waiting, &out)
	if err != nil || !req.rule.Follow || out.Method != http.MethodGet || !isRedirect(first) {
		return first, err
	}
	source, guard := first.Source, &c.Origins.Guard
	for resp, hops := first, 0; hops < maxRedirects && redirect(&out, resp, req.rule.Digest != nil); hops++ {
		if resp, err = c.Origins.Do(req.waiting, &out); err != nil {
			break
		}
		// The result is as private as the most private hop.
		if guard.Class(resp.Source) > guard.Class(source) {
			source = resp.Source
		}
		if !isRedirect(resp) && (resp.Status >= 400 || !isPage(resp)) {
			_ = first.Body.Close()
			for _, name := range httpcache.Personal {
				delete(resp.Header, name) // they are another host's
			}
			resp.Source, resp.Sent, req.followed = source, first.Sent, true
			return resp, nil
		}
		_ = resp.Body.Close()
		if !isRedirect(resp) {
			break // a login page, most likely
		}
	}
	return first, nil
}

// redirect points out at a response's Location. It leaves HTTPS only for a body that will be verified.
func redirect(out *origin.Request, resp *origin.Response, verified bool) bool {
	base, err := url.Parse(out.URL)
	if err != nil {
		return false
	}
	location, _, _ := strings.Cut(resp.Header.Get("Location"), "#")
	if _, err := httpcache.CanonicalURL(location); err != nil { // else it stays as it is, since a signature covers its spelling
		target, err := base.Parse(location)
		if err != nil {
			return false
		}
		location = target.String()
	}
	from, _ := httpcache.CanonicalURL(out.URL)
	to, err := httpcache.CanonicalURL(location)
	if err != nil || strings.HasPrefix(from, "https:") && !strings.HasPrefix(to, "https:") && !verified {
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
