package cache

import (
	"encoding/hex"
	"io"
	"net/http"
	"strings"

	"github.com/pcache/pcache/internal/blob"
	"github.com/pcache/pcache/internal/entry"
	"github.com/pcache/pcache/internal/httpcache"
	"github.com/pcache/pcache/internal/origin"
	"github.com/pcache/pcache/internal/transfer"
)

// probe is the origin's word, to one client, that it may have a URL. Its response's body is closed.
type probe struct {
	fetch
	via redirects
	// size is the whole file's length, or blob.UnknownSize.
	size int64
}

// seekApproval asks the origin whether this client may have the URL, and notes in the request what it said.
func (c *Cache) seekApproval(req *request) (err error) {
	if req.approval, err = c.probe(req, false); req.approval == nil {
		return err
	}
	if req.Approved = true; req.rule.IgnoreQuery {
		req.selectLinkedFile()
	}
	return nil
}

// probe asks for a URL's head with the client's own fields. If HEAD is refused it asks for one byte, as it does at
// once for a signed link, whose signature covers the method. It returns nil unless the origin would send a file.
//
// A redirect may lead to a login, so it is followed to its end. It is enough by
// itself only if it names the URL's digest, and the caller does not need the size.
func (c *Cache) probe(req *request, needsSize bool) (*probe, error) {
	methods := []string{http.MethodHead, http.MethodGet}
	if req.rule.IgnoreQuery {
		methods = methods[1:]
	}
	for _, method := range methods {
		ask := req.whole(req.waiting)
		if ask.in.Method = method; method == http.MethodGet {
			ask.in.Header.Set("Range", "bytes=0-0")
		}
		f := c.newFetch(req)
		first, err := c.Origins.Do(req.waiting, unencoded(req, ask.in))
		if err != nil {
			return nil, err
		}
		if f.resp = first; isRedirect(first) && !needsSize && namesDigest(first.Header, req.rule.Digest) {
			discard(first)
			return &probe{fetch: f, size: blob.UnknownSize}, nil
		} else if req.rule.Follow {
			f.resp = c.follow(ask, *ask.in, first)
		}
		discard(f.resp)
		if size, ok := fileSize(f.resp); ok {
			return &probe{f, ask.via, size}, nil
		} else if !mayRefuseHead(f.resp, req.rule.Follow) {
			break
		}
	}
	return nil, nil
}

func namesDigest(header http.Header, digest []byte) bool {
	return digest != nil && strings.HasSuffix(header.Get("Docker-Content-Digest"), ":"+hex.EncodeToString(digest))
}

// discard reads a probe's one byte, so that its connection can be used again.
func discard(resp *origin.Response) {
	if resp.Body.Arrived() {
		_, _ = io.Copy(io.Discard, resp.Body)
	}
	_ = resp.Body.Close()
}

// fileSize returns the length of the file that a response is all or part of, or blob.UnknownSize. It reports false for any other response.
func fileSize(resp *origin.Response) (int64, bool) {
	_, size, ok := httpcache.PartOf(resp.Status, resp.Header, resp.Length)
	if !ok {
		size = blob.UnknownSize
	}
	return size, (resp.Status == http.StatusOK || resp.Status == http.StatusPartialContent) && !httpcache.IsPage(resp.Header)
}

// mayRefuseHead reports whether a GET might be answered better. Amazon's registry gives every HEAD of a blob a 401,
// and a redirect that was not followed to its end may have led to a link that was signed for GET.
func mayRefuseHead(resp *origin.Response, follows bool) bool {
	switch resp.Status {
	case http.StatusBadRequest, http.StatusUnauthorized, http.StatusForbidden, http.StatusNotFound, http.StatusMethodNotAllowed, http.StatusNotImplemented:
		return true
	}
	return follows && isRedirect(resp)
}

// contradicts reports whether the approval may have been of something other than a copy. A redirect may lead to
// a login, so what it leads to must have the copy's length, or else its tag. The copy itself may be such a login.
func (p *probe) contradicts(head *entry.Head, size int64) bool {
	if p == nil {
		return false
	}
	header := p.resp.Header
	if p.size != blob.UnknownSize && size != blob.UnknownSize && header.Get("Content-Encoding") == head.Header.Get("Content-Encoding") {
		return size != p.size
	}
	tag := httpcache.ContentTag(header)
	if tag != "" && tag == httpcache.ContentTag(head.Header) {
		return false
	}
	return p.via.followed || tag != "" && !head.Overrides.Verified
}

// confirms reports whether the approval showed that a stale copy is still the file.
func (p *probe) confirms(stale *transfer.Copy) bool {
	if p == nil || stale.Status != http.StatusOK {
		return false
	}
	_, size := stale.Progress()
	tag := httpcache.ContentTag(p.resp.Header)
	return tag != "" && tag == httpcache.ContentTag(stale.Header) && size == p.size && size != blob.UnknownSize
}

// asValidation returns the 304 that an approval stands for. It spares a GET, which Docker Hub counts against a limit.
func (p *probe) asValidation(req *request, outcome Outcome) fetch {
	resp := *p.resp
	resp.Header, _ = asWhole(req, p.resp)
	outcome.Status, resp.Status, req.via = resp.Status, http.StatusNotModified, p.via
	return fetch{version: p.version, epoch: p.epoch, validating: true, resp: &resp, outcome: outcome}
}
