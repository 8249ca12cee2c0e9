package cache

import (
	"encoding/hex"
	"net/http"
	"strings"
)

// approved asks the origin, with the client's own fields, whether this client may have the URL.
//
// A redirect says nothing by itself, as it may lead to a login. So it is
// followed to its end, where a link that was signed for GET alone gives one byte.
func (c *Cache) approved(req *request) (bool, error) {
	for _, method := range [...]string{http.MethodHead, http.MethodGet} {
		probe := req.whole(req.client)
		if probe.in.Method = method; method == http.MethodGet {
			probe.in.Header.Set("Range", "bytes=0-0")
		}
		resp, err := c.Origins.Do(req.client, probe.in)
		if err != nil {
			return false, err
		}
		redirected := isRedirect(resp)
		if digest := req.rule.Digest; redirected && digest != nil && strings.HasSuffix(resp.Header.Get("Docker-Content-Digest"), ":"+hex.EncodeToString(digest)) {
			return true, resp.Body.Close()
		}
		resp = c.follow(probe, *probe.in, resp)
		_ = resp.Body.Close()
		if (resp.Status == http.StatusOK || resp.Status == http.StatusPartialContent) && !isPage(resp.Header) {
			if resp.Status == http.StatusOK && redirected {
				req.approvedLength = resp.Length
			}
			return true, nil
		}
		if !redirected {
			break
		}
	}
	return false, nil
}
