package mirror

import (
	"context"
	"io"
	"net/http"
	"strings"

	"github.com/opencontainers/go-digest"

	"github.com/pcache/pcache/internal/cache"
	"github.com/pcache/pcache/internal/metrics"
	"github.com/pcache/pcache/internal/origin"
)

// AnyManifest is the Accept with which the node itself asks for manifests.
const AnyManifest = "application/vnd.oci.image.index.v1+json, application/vnd.oci.image.manifest.v1+json, " +
	"application/vnd.docker.distribution.manifest.list.v2+json, application/vnd.docker.distribution.manifest.v2+json"

// MaxManifestBytes is the size that the OCI distribution specification has registries accept.
const MaxManifestBytes = 4 << 20

// orLastCopy is authorised, but under --offline it keeps what a later pull will need, and answers from that if a server is down.
func (m *Mirror) orLastCopy(ctx context.Context, p *Pull) (*cache.Response, error) {
	if !m.Cache.WorksOffline() {
		return m.authorised(ctx, p)
	}
	own := grant{authorization: p.credentials.field}
	requests := []*origin.Request{p.request(own)}
	if common := p.forAnyRuntime(); common != nil {
		requests = append(requests, common.request(own))
	}
	return m.Cache.OrLastCopy(ctx, requests, func(ctx context.Context) (*cache.Response, error) {
		if p.credentials.given() { // what it fetches can never answer offline
			return m.authorised(ctx, p)
		}
		return m.keeping(ctx, p)
	})
}

// keeping answers an anonymous pull so that it leaves a copy for every runtime.
func (m *Mirror) keeping(ctx context.Context, p *Pull) (*cache.Response, error) {
	common := p.forAnyRuntime()
	if common == nil {
		return m.pullWhole(ctx, p)
	}
	resp, err := m.pullWhole(ctx, common)
	switch {
	case err != nil:
	case resp.Status == http.StatusNotFound, resp.Status == http.StatusNotAcceptable, resp.Status == http.StatusBadRequest:
		discard(resp) // it may be of a kind that only this client accepts
		return m.pullWhole(ctx, p)
	case p.tag && resp.Status == http.StatusOK && resp.Outcome.Result == metrics.Miss && resp.Outcome.Stored:
		m.keepByDigest(ctx, common, digest.Digest(resp.Header.Get("Docker-Content-Digest")))
	}
	return resp, err
}

// forAnyRuntime returns a pull of a manifest with the Accept of `pcached warm`, since each runtime's own would select
// another copy. It returns nil if the pull has that Accept already, or if the answer might not suit its client.
func (p *Pull) forAnyRuntime() *Pull {
	accepted := strings.Join(p.header["Accept"], ",")
	suits := p.tag
	for kind := range strings.SplitSeq(AnyManifest, ", ") {
		suits = suits && strings.Contains(accepted, kind)
	}
	if byDigest := strings.HasSuffix(p.URL, "/manifests/"+p.digest.String()); !suits && !byDigest || accepted == AnyManifest {
		return nil
	}
	return p.with("Accept", AnyManifest)
}

func (p *Pull) with(field, value string) *Pull {
	other := *p
	other.header = p.header.Clone()
	other.header.Set(field, value)
	return &other
}

// keepByDigest stores a tag's manifest under its digest too. containerd and dockerd ask for that, and podman does not.
func (m *Mirror) keepByDigest(ctx context.Context, tag *Pull, named digest.Digest) {
	if named.Validate() != nil {
		return
	}
	p := *tag
	p.URL, p.digest, p.tag, p.method = p.URL[:strings.LastIndexByte(p.URL, '/')+1]+named.String(), named, false, http.MethodGet
	if resp, err := m.pullPublic(ctx, &p); err == nil {
		drain(resp)
	}
}

// pullWhole fetches a tag's manifest for a HEAD too. That is all that containerd asks of a tag, and would leave no copy.
func (m *Mirror) pullWhole(ctx context.Context, p *Pull) (*cache.Response, error) {
	if !p.tag || p.method != http.MethodHead {
		return m.pullPublic(ctx, p)
	}
	get := *p
	get.method = http.MethodGet
	resp, err := m.pullPublic(ctx, &get)
	if err == nil {
		drain(resp)
	}
	return resp, err
}

// pullPublic answers an anonymous pull. If the copy was fetched with a client's credentials,
// it has that revalidated with the public token, so that it may answer offline from now on.
func (m *Mirror) pullPublic(ctx context.Context, p *Pull) (*cache.Response, error) {
	resp, err := m.authorised(ctx, p)
	if err != nil {
		return nil, err
	}
	used, _ := m.grants.get(p.grantKey())
	if head := resp.Outcome.Head; head == nil || !head.Overrides.NeedsApproval || head.Overrides.PublicToken || !used.public {
		return resp, nil
	}
	if again, err := m.ask(ctx, p.with("Cache-Control", "no-cache"), used); err == nil {
		if again.Status == resp.Status {
			resp, again = again, resp
		}
		discard(again)
	}
	return resp, nil
}

// drain sees a manifest into the store, and leaves only its head.
func drain(resp *cache.Response) {
	if resp.Body != nil {
		_, _ = io.CopyN(io.Discard, resp.Body, MaxManifestBytes) // a failure costs only the copy
		discard(resp)
		resp.Body = nil
	}
}
