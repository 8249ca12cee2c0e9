package cache

import (
	"encoding/hex"
	"net/http"
	"net/url"
	"strings"

	"github.com/pcache/pcache/internal/origin"
)

// approved asks the origin, with a HEAD and the client's own fields, whether this client may have the URL.
func (c *Cache) approved(req *request) (bool, error) {
	head := *req.whole(req.client).in
	head.Method = http.MethodHead
	resp, err := c.Origins.Do(req.client, &head)
	if err != nil {
		return false, err
	}
	_ = resp.Body.Close()
	switch {
	case !isRedirect(resp):
		return resp.Status == http.StatusOK && !isPage(resp), nil
	case namesDigest(resp, req.rule.Digest):
		return true, nil
	}

	// A redirect may lead to the file or to a login page. It approves only if
	// this origin turns a stranger away with a status instead.
	stranger := origin.Request{Method: http.MethodHead, URL: head.URL, Header: http.Header{"Via": head.Header["Via"]}, Local: head.Local}
	if resp, err = c.Origins.Do(req.client, &stranger); err != nil {
		return false, err
	}
	_ = resp.Body.Close()
	return resp.Status == http.StatusUnauthorized || resp.Status == http.StatusForbidden || resp.Status == http.StatusNotFound, nil
}

// namesDigest reports whether a redirect is plainly about the blob: a registry's
// field names it, or the path in a storage does, which a link back to the registry's own does not count as.
func namesDigest(resp *origin.Response, digest []byte) bool {
	text := hex.EncodeToString(digest)
	location, err := url.Parse(resp.Header.Get("Location"))
	return digest != nil && (strings.HasSuffix(resp.Header.Get("Docker-Content-Digest"), ":"+text) ||
		err == nil && strings.Contains(location.Path, "/"+text))
}
