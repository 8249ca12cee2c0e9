package mirror

import (
	"context"
	"errors"
	"io"
	"net/http"
	"strconv"
	"strings"

	"github.com/opencontainers/go-digest"

	"github.com/pcache/pcache/internal/cache"
	"github.com/pcache/pcache/internal/httpcache"
	"github.com/pcache/pcache/internal/origin"
)

// followPull answers with what a redirect leads to, where the cache has not followed it. Nothing of that is stored.
func (m *Mirror) followPull(ctx context.Context, p *Pull, out *origin.Request, first *cache.Response) (*cache.Response, error) {
	discard(first)
	out.Local = m.mayStayLocal(p, first)
	way := &trail{mirror: m, pull: p, out: *out, mayLeaveHTTPS: p.digest != ""}
	if err := way.redirect(first.Header.Get("Location")); err != nil {
		return nil, err
	}
	last, err := way.follow(ctx)
	if err == nil && p.method == http.MethodHead && way.left && (refuses(last.Status) || last.Status == http.StatusMethodNotAllowed) {
		_ = last.Body.Close()
		last, err = headByGet(ctx, way)
	}
	if err != nil {
		return nil, err
	}
	if err := judge(way, last); err != nil {
		_ = last.Body.Close()
		return nil, err
	}
	const digestField = "Docker-Content-Digest"
	if last.Header[digestField] == nil && first.Header[digestField] != nil { // storage knows nothing of it
		last.Header[digestField] = first.Header[digestField]
	}
	resp := &cache.Response{Status: last.Status, Header: last.Header, Body: last.Body, UntilClose: last.UntilClose, Outcome: first.Outcome, Origin: last}
	resp.Outcome.Status = last.Status
	switch {
	case p.method == http.MethodHead:
		discard(resp)
		resp.Body = nil
	case p.digest != "" && last.Status == http.StatusOK && !httpcache.IsEncoded(last.Header):
		resp.Body = &verified{ReadCloser: last.Body, verifier: p.digest.Verifier(), left: last.Length}
	}
	return resp, nil
}

// headByGet describes a file whose link is signed for GET alone, at the cost of one byte.
func headByGet(ctx context.Context, way *trail) (*origin.Response, error) {
	way.out.Method, way.out.Header = http.MethodGet, way.out.Header.Clone()
	way.out.Header.Set("Range", "bytes=0-0")
	way.out.Header.Del("If-Range")
	resp, err := way.follow(ctx)
	if err != nil || resp.Status != http.StatusPartialContent {
		return resp, err
	}
	_, total, _ := strings.Cut(resp.Header.Get("Content-Range"), "/")
	resp.Status = http.StatusOK
	resp.Header.Del("Content-Range")
	resp.Header.Del("Content-Length")
	if _, err := strconv.ParseUint(total, 10, 63); err == nil {
		resp.Header.Set("Content-Length", total)
	}
	return resp, nil
}

// judge says why the end of a redirect cannot stand for the registry's answer, if so. Another
// origin's error is not passed on: it may quote the signed link, or ask for the client's credentials.
func judge(way *trail, resp *origin.Response) error {
	status := resp.Status
	switch {
	case status == http.StatusOK && httpcache.IsPage(resp.Header):
		return failure(http.StatusBadGateway, "%s redirects to a web page on %s.", way.pull.Registry, way.host())
	case !way.left, status == http.StatusOK, status == http.StatusPartialContent, status == http.StatusNotModified:
		return nil
	case status != http.StatusNotFound && status != http.StatusTooManyRequests && status != http.StatusRequestedRangeNotSatisfiable:
		status = http.StatusBadGateway
	}
	return failure(status, "%s redirects to %s, which answered %d.", way.pull.Registry, way.host(), resp.Status)
}

var errDigest = errors.New("the body does not have the digest that its URL names")

// verified is a body that fails, without its last bytes, unless it has its digest.
type verified struct {
	io.ReadCloser
	verifier digest.Verifier
	// left is negative if the length is unknown.
	left int64
}

func (v *verified) Read(p []byte) (int, error) {
	n, err := v.ReadCloser.Read(p)
	_, _ = v.verifier.Write(p[:n]) // a hash takes all
	if v.left -= int64(n); (v.left == 0 || err == io.EOF) && !v.verifier.Verified() {
		return 0, errDigest
	}
	return n, err
}
